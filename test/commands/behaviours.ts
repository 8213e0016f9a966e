// What clients and servers see of each other through a forward, on whatever channel. Each takes a `way` of `waysOf`.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { logOf } from '../support/commands.js';
import {
  ask,
  askUdp,
  dial,
  echoServer,
  eventually,
  exchange,
  flood,
  freePorts,
  listen,
  liveFlow,
  namedServer,
  readAll,
  sha256,
  udpEchoServer,
  udpSocket,
} from '../support/sockets.js';

const MiB = 1024 * 1024;

/** Resolves with a function that makes a connection through a new forward, and resolves with both of its ends. */
export async function connector(t, expose) {
  const server = await listen(t, () => {});
  const port = await expose(0, server.port);
  return async () => {
    const client = dial(t, port);
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
    return { client, server: accepted };
  };
}

export async function answersAfterEndOfFile(t, { expose }) {
  const connect = await connector(t, expose);
  const answer = randomBytes(MiB);
  async function converse(asker, answerer, title) {
    asker.end('question');
    const heard = readAll(asker);
    const question = await readAll(answerer);
    t.same([question.bytes.toString(), question.ending], ['question', 'end'], `the ${title}'s end-of-file crosses`);
    await delay(2000);
    answerer.end(answer);
    const { bytes, ending } = await heard;
    t.same([sha256(bytes), ending], [sha256(answer), 'end'], `the ${title} gets its answer`);
  }
  const [first, second] = [await connect(), await connect()];
  await Promise.all([converse(first.client, first.server, 'client'), converse(second.server, second.client, 'server')]);
}

export async function serverSpeaksFirst(t, { expose }) {
  const server = await listen(t, (socket) => socket.write('SSH-2.0-test\r\n'));
  const [greeting] = await once(dial(t, await expose(0, server.port)), 'data');
  t.equal(greeting.toString(), 'SSH-2.0-test\r\n');
}

export async function bulkArrivesUnchanged(t, { expose, bulkBytes = 24 * MiB }) {
  const port = await expose(0, (await echoServer(t)).port);
  const payloads = [1, 65_537, 5 * MiB + 1, bulkBytes].map((length) => randomBytes(length));
  const echoes = await Promise.all(payloads.map((payload) => readAll(dial(t, port).end(payload))));
  t.same(
    echoes.map(({ bytes, ending }) => [sha256(bytes), ending]),
    payloads.map((payload) => [sha256(payload), 'end']),
  );
}

export async function stoppedReadersHoldNobodyUp(t, { expose, crowd = 1000 }) {
  const port = await expose(0, (await echoServer(t)).port);
  const open = [];
  while (open.length < crowd) open.push(...(await Promise.all(Array.from({ length: 100 }, () => liveFlow(t, port)))));
  const stalled = open.splice(0, crowd / 100).map(flood);
  let written;
  await eventually(async () => {
    const before = written;
    await exchange(t, port, 'a round trip gives the others time to move');
    written = stalled.reduce((sum, socket) => sum + socket.bytesWritten, 0);
    return written === before;
  }, 60_000);
  t.equal(await exchange(t, port, 'new'), 'new');
  const answers = await Promise.all(open.map((socket, i) => ask(socket, `${i}`)));
  t.ok(
    answers.every((answer, i) => answer === `${i}`),
    'each of the others still gets its own bytes',
  );
}

export async function resetStaysReset(t, { expose }) {
  const connect = await connector(t, expose);
  for (const [resetter, witness] of [
    ['client', 'server'],
    ['server', 'client'],
  ]) {
    for (const afterBytes of [1, 100_000, 4 * MiB]) {
      const ends = await connect();
      const seen = readAll(ends[witness]);
      flood(ends[resetter]);
      while (ends[witness].bytesRead < afterBytes) await once(ends[witness], 'data');
      ends[resetter].resetAndDestroy();
      t.equal((await seen).ending, 'ECONNRESET', `by the ${resetter}, after ${afterBytes} bytes`);
    }
    const ends = await connect();
    const seen = readAll(ends[witness]);
    ends[resetter].write('last words', () => ends[resetter].resetAndDestroy());
    t.equal((await seen).ending, 'ECONNRESET', `by the ${resetter}, right behind its bytes`);
  }
}

export async function refusalIsResetAndLogged(t, way) {
  const closedPort = await freePorts(t);
  const port = await way.expose(0, closedPort);
  t.equal((await readAll(dial(t, port))).ending, 'ECONNRESET');
  for (const program of [way.listener, way.dialer].filter(Boolean)) {
    await program.says(`cannot reach ${way.to}:${closedPort}\\b.*\\n`);
    const line = logOf(program).find(({ msg }) => msg.startsWith(`cannot reach ${way.to}:${closedPort}`));
    t.match(line, { code: 'CONNECTION_REFUSED', msg: /refused/ });
  }
  await echoServer(t, { port: closedPort });
  t.equal(await exchange(t, port, 'now'), 'now', 'the forward works once there is a server');
}

export async function clientsGetTheirOwnReplies(t, { expose }) {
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
}

export async function datagramsArriveWhole(t, { expose }) {
  const port = await expose('0/udp', (await udpEchoServer(t)).port);
  const regular = await udpSocket(t);
  for (const length of [0, 1, 1473, 65_507, 65_507, 65_507, 0, 1]) {
    const payload = randomBytes(length);
    t.ok((await askUdp(regular, payload, port)).bytes.equals(payload), `${length} bytes in a flow that goes on`);
    t.ok((await askUdp(await udpSocket(t), payload, port)).bytes.equals(payload), `${length} bytes as a flow's first`);
  }
}

export async function unixSocketsMix(t, { setup, from, expose }) {
  const echo = await echoServer(t);
  const [server, toUnix, toTcp] = ['server', 'to unix', 'to-tcp'].map((name) => join(setup.folder, `${from} ${name}`));
  await namedServer(t, 'unix', { path: server });
  await expose(toUnix, server);
  await expose(toTcp, echo.port);
  t.equal(await exchange(t, { path: toUnix }, ''), 'unix');
  t.equal(await exchange(t, { path: toTcp }, 'tcp'), 'tcp');
  t.equal(await exchange(t, await expose(0, server), ''), 'unix');
  await setup.json('unexpose', `${from}:${toUnix}`);
  t.notOk(existsSync(toUnix), 'the file goes with the forward');
}
