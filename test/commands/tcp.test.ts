// What a TCP client and its server see of each other through a forward.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import t from 'tap';
import { inBothDirections, logOf, onBothBackEnds, Setup } from '../support/commands.js';
import {
  ask,
  dial,
  echoServer,
  eventually,
  exchange,
  flood,
  freePorts,
  LACKS_IPV6,
  listen,
  liveFlow,
  namedServer,
  readAll,
  sha256,
} from '../support/sockets.js';
import { descriptorsOf, LACKS_PROC, lacksDescriptors } from './processes.js';

const MiB = 1024 * 1024;

t.jobs = 3;

/** Resolves with a function that makes a connection through a new forward, and resolves with both of its ends. */
async function connector(t, expose) {
  const server = await listen(t, () => {});
  const port = await expose(0, server.port);
  return async () => {
    const client = dial(t, port);
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
    return { client, server: accepted };
  };
}

inBothDirections(t, 'an answer that comes 2 s after end-of-file arrives whole', async (t, { expose }) => {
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
});

inBothDirections(t, 'a server that speaks first is heard with no byte from the client', async (t, { expose }) => {
  const server = await listen(t, (socket) => socket.write('SSH-2.0-test\r\n'));
  const [greeting] = await once(dial(t, await expose(0, server.port)), 'data');
  t.equal(greeting.toString(), 'SSH-2.0-test\r\n');
});

inBothDirections(t, 'bulk in both directions at once arrives unchanged', async (t, { expose }) => {
  const port = await expose(0, (await echoServer(t)).port);
  const payloads = [1, 65_537, 5 * MiB + 1, 24 * MiB].map((length) => randomBytes(length));
  const echoes = await Promise.all(payloads.map((payload) => readAll(dial(t, port).end(payload))));
  t.same(
    echoes.map(({ bytes, ending }) => [sha256(bytes), ending]),
    payloads.map((payload) => [sha256(payload), 'end']),
  );
});

inBothDirections(
  t,
  'a new connection works beside 1,000 open ones, some with stopped readers',
  async (t, { expose }) => {
    const port = await expose(0, (await echoServer(t)).port);
    const open = [];
    while (open.length < 1000) open.push(...(await Promise.all(Array.from({ length: 100 }, () => liveFlow(t, port)))));
    const stalled = open.splice(0, 10).map(flood);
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
  },
  { skip: lacksDescriptors(9000) },
);

inBothDirections(t, 'a reset in mid-transfer is seen as a reset, never as a clean end', async (t, { expose }) => {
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
});

inBothDirections(t, 'with no server the client is reset, and the log says who refused', async (t, way) => {
  const closedPort = await freePorts(t);
  const port = await way.expose(0, closedPort);
  t.equal((await readAll(dial(t, port))).ending, 'ECONNRESET');
  for (const program of [way.listener, way.dialer]) {
    await program.says(`cannot reach ${way.to}:${closedPort}\\b.*\\n`);
    const line = logOf(program).find(({ msg }) => msg.startsWith(`cannot reach ${way.to}:${closedPort}`));
    t.match(line, { code: 'CONNECTION_REFUSED', msg: /refused/ });
  }
  await echoServer(t, { port: closedPort });
  t.equal(await exchange(t, port, 'now'), 'now', 'the forward works once there is a server');
});

inBothDirections(
  t,
  'a client on one loopback reaches a server that listens only on the other',
  async (t, { expose }) => {
    const serverPort = await freePorts(t, 2);
    await namedServer(t, 'four', { host: '127.0.0.1', port: serverPort });
    await echoServer(t, { host: '::1', port: serverPort + 1 });
    t.equal(await exchange(t, { host: '::1', port: await expose(0, serverPort) }, ''), 'four');
    t.equal(await exchange(t, { host: '127.0.0.1', port: await expose(0, serverPort + 1) }, 'six'), 'six');
  },
  { skip: LACKS_IPV6 },
);

onBothBackEnds(
  t,
  'descriptors return to where they began after clean ends, resets and stalled readers',
  async (t, io) => {
    const setup = await Setup.connected(t, io);
    const connectors = [
      await connector(t, (from, to) => setup.expose(`host:${from}`, `guest:${to}`)),
      await connector(t, (from, to) => setup.expose(`guest:${from}`, `host:${to}`)),
    ];
    const refusing = await setup.expose('host:0', `guest:${await freePorts(t)}`);
    const before = [setup.host, setup.agent].map(({ pid }) => descriptorsOf(pid));
    const bulk = randomBytes(MiB);
    const stall = async (writer, reader) => {
      flood(writer);
      await once(reader, 'readable');
    };
    const endings = [
      (one, other) => Promise.all([readAll(one.end(bulk)), readAll(other.end(bulk))]),
      (one, other) => Promise.all([one.resetAndDestroy(), readAll(other)]),
      async (one, other) => {
        one.end('half');
        await readAll(other);
        other.resetAndDestroy();
      },
      async (one, other) => {
        await stall(one, other);
        other.resetAndDestroy();
      },
      // The reader is still open, and never reads.
      async (one, other) => {
        await stall(one, other);
        one.resetAndDestroy();
      },
      async (one, other) => {
        await Promise.all([stall(one, other), stall(other, one)]);
        one.destroy();
      },
    ];
    for (const connect of [...connectors, ...connectors]) {
      for (const end of endings) {
        const [first, second] = [await connect(), await connect()];
        await Promise.all([end(first.client, first.server), end(second.server, second.client)]);
      }
      await readAll(dial(t, refusing));
    }
    const added = () =>
      [setup.host, setup.agent].flatMap(({ pid }, i) => descriptorsOf(pid).filter((name) => !before[i].includes(name)));
    await eventually(() => added().length === 0).catch(() => {});
    t.same(added(), []);
    t.equal((await setup.get('/v1/status')).flows.open, 0, 'no flow is left');
    t.same((await setup.get('/v1/dump')).streams, [], 'no stream is left');
  },
  { skip: LACKS_PROC },
);
