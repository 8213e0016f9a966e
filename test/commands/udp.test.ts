// What UDP clients and their server see of each other through a forward.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import t from 'tap';
import { inBothDirections } from '../support/commands.js';
import { askUdp, freePorts, LACKS_IPV6, udpEchoServer, udpSocket } from '../support/sockets.js';

t.jobs = 2;

inBothDirections(t, 'two clients that interleave requests each get only their own replies', async (t, { expose }) => {
  const rounds = 20;
  const server = await udpSocket(t);
  const port = await expose('0/udp', server.port);
  const requests = [];
  // Answering last first defeats a relay that sends each reply to whoever spoke last.
  server.on('message', (bytes, from) => {
    if (requests.unshift({ bytes, from }) < 2 * rounds) return;
    for (const { bytes, from } of requests) server.send(bytes, from.port, from.address);
  });
  const clients = [];
  for (const name of ['a', 'b']) {
    const client = { name, socket: await udpSocket(t), replies: [] };
    client.socket.on('message', (bytes) => client.replies.push(bytes.toString()));
    clients.push(client);
  }
  for (let i = 0; i < rounds; i++)
    for (const { name, socket } of clients) socket.send(`${name}${i}`, port, '127.0.0.1');
  while (clients.flatMap(({ replies }) => replies).length < 2 * rounds) {
    await Promise.race(clients.map(({ socket }) => once(socket.setMaxListeners(0), 'message')));
  }
  for (const { name, replies } of clients) {
    t.same(replies, Array.from({ length: rounds }, (_, i) => `${name}${i}`).reverse());
  }
  t.equal(new Set(requests.map(({ from }) => from.port)).size, 2, 'the server sees one source for each client');
});

inBothDirections(t, 'a forward on 0.0.0.0 replies from the address that was asked', async (t, { io, expose }) => {
  const skip = io === 'portable' && "node:dgram does not tell a datagram's destination address";
  await t.test('at 127.0.0.2 and 127.0.0.3', { skip }, async (t) => {
    const port = await expose('0.0.0.0:0/udp', (await udpEchoServer(t)).port);
    const client = await udpSocket(t);
    for (const address of ['127.0.0.2', '127.0.0.3', '127.0.0.2']) {
      t.match((await askUdp(client, 'where', port, address)).from, { address, port });
    }
  });
});

inBothDirections(t, 'datagrams of 0, 1, 1,473 and 65,507 bytes arrive whole', async (t, { expose }) => {
  const port = await expose('0/udp', (await udpEchoServer(t)).port);
  const regular = await udpSocket(t);
  for (const length of [0, 1, 1473, 65_507, 65_507, 65_507, 0, 1]) {
    const payload = randomBytes(length);
    t.ok((await askUdp(regular, payload, port)).bytes.equals(payload), `${length} bytes in a flow that goes on`);
    t.ok((await askUdp(await udpSocket(t), payload, port)).bytes.equals(payload), `${length} bytes as a flow's first`);
  }
});

inBothDirections(
  t,
  'a client on one loopback reaches a server that listens only on the other',
  async (t, { expose }) => {
    const serverPort = await freePorts(t, 2);
    for (const [i, [clientHost, serverHost]] of [
      ['::1', '127.0.0.1'],
      ['127.0.0.1', '::1'],
    ].entries()) {
      await udpEchoServer(t, serverHost, serverPort + i);
      const port = await expose('0/udp', serverPort + i);
      const { bytes } = await askUdp(await udpSocket(t, clientHost), 'first', port, clientHost);
      t.equal(bytes.toString(), 'first', `the very first datagram from ${clientHost} reaches ${serverHost}`);
    }
  },
  { skip: LACKS_IPV6 },
);

inBothDirections(t, 'a client that came before its server is served once the server is there', async (t, way) => {
  const serverPort = await freePorts(t);
  const port = await way.expose('0/udp', serverPort);
  const client = await udpSocket(t);
  client.send('too early', port, '127.0.0.1');
  await way.listener.says(`${way.to}:${serverPort}/udp: .*refused`);
  await udpEchoServer(t, '127.0.0.1', serverPort);
  t.equal((await askUdp(client, 'in time', port)).bytes.toString(), 'in time');
});
