// The ends of a connection that the kernel or Node make easy to get wrong.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { PortmuxError } from '../../src/base/errors.js';
import { portableIo } from '../../src/io/portable/io.js';
import { onBothBackEnds } from '../support/commands.js';
import { startPair } from '../support/library.js';
import { lacking, run, tempFolder } from '../support/programs.js';
import { dial, eventually, listen, readAll, sha256 } from '../support/sockets.js';

onBothBackEnds(t, "a server's last words arrive, and then its reset", async (t, io) => {
  const { forwardTo } = await startPair(t, io);
  const port = await forwardTo(
    await listen(t, (socket) => socket.once('data', () => socket.write('FATAL') && socket.resetAndDestroy())),
  );
  for (let i = 0; i < 20; i++) {
    const client = dial(t, port);
    client.write('query');
    const { bytes, ending } = await readAll(client);
    t.strictSame([String(bytes), ending], ['FATAL', 'ECONNRESET']);
  }
});

t.test('a dial that is aborted before Node has seen it succeed is reset', async (t) => {
  const server = await listen(t, () => {});
  const dialled = portableIo.connect({ protocol: 'tcp', address: '127.0.0.1', port: server.port });
  process.nextTick(() => dialled.reset(new PortmuxError('ABORTED', 'the client has gone')));
  const [accepted] = await once(server, 'connection');
  t.equal((await readAll(accepted)).ending, 'ECONNRESET');
});

onBothBackEnds(t, 'a client that writes on to a server that has closed gets an error', async (t, io) => {
  const { forwardTo } = await startPair(t, io);
  const client = dial(t, await forwardTo(await listen(t, (socket) => socket.destroy())));
  const chunk = Buffer.alloc(1000);
  await eventually(() => new Promise((resolve) => client.write(chunk, resolve)));
  t.match(client.errored.code, /EPIPE|ECONNRESET/);
});

onBothBackEnds(t, 'a Unix server that closes is heard to the end, though the client speaks too late', async (t, io) => {
  const { host } = await startPair(t, io);
  const folder = tempFolder(t);
  const [from, to] = ['from', 'to'].map((name) => join(folder, name));
  // More than the client's socket and the first window hold, so that some is still unread when the write fails.
  const answer = randomBytes(420_000);
  const server = await listen(t, (socket) => socket.write(answer, () => socket.destroy()), { path: to });
  await host.expose(`host:${from}`, `guest:${to}`);
  const client = dial(t, { path: from }).pause();
  const [accepted] = await once(server, 'connection');
  await once(accepted, 'close');
  await new Promise((resolve) => client.write('too late', resolve));
  await eventually(() => host.status().flows.bytesToServers > 0);
  const { bytes, ending } = await readAll(client);
  t.strictSame([sha256(bytes), ending], [sha256(answer), 'end']);
});

t.test(
  'a client that resets while the server does not read is let go',
  { skip: process.platform !== 'linux' && 'needs Linux' },
  async (t) => {
    const { host, agent, forwardTo } = await startPair(t, 'linux');
    const client = dial(t, await forwardTo(await listen(t, (socket) => socket.pause())));
    client.write(Buffer.alloc(100_000_000));
    await eventually(() => host.status().flows.bytesToServers > 2_000_000);
    client.resetAndDestroy();
    await t.resolves(eventually(() => host.status().flows.open + agent.status().flows.open === 0));
  },
);

const URGENT_CLIENT = `
import socket, sys
s = socket.create_connection(('127.0.0.1', int(sys.argv[1])))
s.sendall(b'a' * 2000000)
s.send(b'!', socket.MSG_OOB)
s.sendall(b'b' * 50000)
s.shutdown(socket.SHUT_WR)
s.recv(1)
`;

onBothBackEnds(
  t,
  'the bytes after an urgent mark arrive',
  async (t, io) => {
    const { forwardTo } = await startPair(t, io);
    const server = await listen(t, () => {});
    const client = run(t, ['python3', '-c', URGENT_CLIENT, await forwardTo(server)]);
    const [accepted] = await once(server, 'connection');
    const { bytes, ending } = await readAll(accepted);
    accepted.end();
    t.strictSame([bytes.length, bytes.indexOf('b'), ending, (await client).code], [2_050_000, 2_000_000, 'end', 0]);
  },
  { skip: lacking('python3') },
);

onBothBackEnds(t, 'a burst of clients is not refused by a Unix server with a short backlog', async (t, io) => {
  const { host } = await startPair(t, io);
  const path = join(tempFolder(t), 'server');
  await listen(t, (socket) => socket.end('hello'), { path, backlog: 1 });
  const { port } = await host.expose('host:0', `guest:${path}`);
  const results = await Promise.all(Array.from({ length: 30 }, () => readAll(dial(t, port))));
  t.strictSame(new Set(results.map(({ bytes, ending }) => `${bytes} ${ending}`)), new Set(['hello end']));
});

onBothBackEnds(
  t,
  'a slow TCP client that goes on sending gets the whole answer of a server that has closed',
  async (t, io) => {
    const { host, agent } = await startPair(t, io);
    const path = join(tempFolder(t), 'server');
    const answer = randomBytes(600_000);
    const server = await listen(t, (socket) => socket.write(answer, () => socket.destroy()), { path });
    const client = dial(t, (await host.expose('host:0', `guest:${path}`)).port).pause();
    await once((await once(server, 'connection'))[0], 'close');
    const keepAlive = () => new Promise((resolve) => client.write('.', resolve));
    await eventually(async () => (await keepAlive()) || agent.status().flows.open === 0);
    for (let i = 0; i < 3; i++) await keepAlive();
    const { bytes, ending } = await readAll(client);
    t.strictSame([sha256(bytes), ending], [sha256(answer), 'end']);
  },
);

onBothBackEnds(t, 'a listener leaves alone a file that has taken its path', async (t, io) => {
  const { host } = await startPair(t, io);
  const folder = tempFolder(t);
  const path = join(folder, 'socket');
  const forward = await host.expose(`host:${path}`, 'guest:1');
  rmSync(path);
  writeFileSync(path, 'precious');
  await forward.close();
  t.strictSame([readdirSync(folder), readFileSync(path, 'utf8')], [['socket'], 'precious']);
});
