// What a TCP client and its server see of each other through a forward.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import t from 'tap';
import { inBothDirections, onBothBackEnds, Setup } from '../support/commands.js';
import {
  dial,
  echoServer,
  eventually,
  exchange,
  flood,
  freePorts,
  LACKS_IPV6,
  namedServer,
  readAll,
} from '../support/sockets.js';
import {
  answersAfterEndOfFile,
  bulkArrivesUnchanged,
  connector,
  refusalIsResetAndLogged,
  resetStaysReset,
  serverSpeaksFirst,
  stoppedReadersHoldNobodyUp,
} from './behaviours.js';
import { descriptorsOf, LACKS_PROC, lacksDescriptors } from './processes.js';

const MiB = 1024 * 1024;

t.jobs = 3;

inBothDirections(t, 'an answer that comes 2 s after end-of-file arrives whole', answersAfterEndOfFile);

inBothDirections(t, 'a server that speaks first is heard with no byte from the client', serverSpeaksFirst);

inBothDirections(t, 'bulk in both directions at once arrives unchanged', bulkArrivesUnchanged);

inBothDirections(
  t,
  'a new connection works beside 1,000 open ones, some with stopped readers',
  stoppedReadersHoldNobodyUp,
  { skip: lacksDescriptors(9000) },
);

inBothDirections(t, 'a reset in mid-transfer is seen as a reset, never as a clean end', resetStaysReset);

inBothDirections(t, 'with no server the client is reset, and the log says who refused', refusalIsResetAndLogged);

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
