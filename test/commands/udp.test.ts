// What UDP clients and their server see of each other through a forward.
import t from 'tap';
import { inBothDirections } from '../support/commands.js';
import { askUdp, freePorts, LACKS_IPV6, udpEchoServer, udpSocket } from '../support/sockets.js';
import { clientsGetTheirOwnReplies, datagramsArriveWhole } from './behaviours.js';

t.jobs = 2;

inBothDirections(t, 'two clients that interleave requests each get only their own replies', clientsGetTheirOwnReplies);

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

inBothDirections(t, 'datagrams of 0, 1, 1,473 and 65,507 bytes arrive whole', datagramsArriveWhole);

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
