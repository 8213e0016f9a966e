// A peer that breaks the protocol, and a guest that asks for what it may not have.
import { join } from 'node:path';
import t from 'tap';
import { LIMITS } from '../../src/base/limits.js';
import { logOf, onBothBackEnds, Setup } from '../support/commands.js';
import {
  ask,
  dial,
  echoServer,
  eventually,
  exchange,
  freePorts,
  liveFlow,
  readAll,
  udpEchoServer,
} from '../support/sockets.js';
import { dataFrame, datagram, frame, handshake, openFrame, RawPeer, windowFrame } from './raw-peer.js';

/** The end that connects numbers its streams down from here. */
const FIRST_ID = 0xffffffff;
const LOOPBACK = [127, 0, 0, 1];

t.jobs = 3;

const STRANGERS = {
  'GET / HTTP': 'GET / HTTP/1.1\r\n\r\n',
  'SSH-2.0': 'SSH-2.0-OpenSSH_9.2\r\n',
  'moby/vpnkit': 'https://github.com/moby/vpnkit multiplexer protocol 2\n\0\0',
};

const MALFORMED = {
  'the unknown command 99': frame(99, 1),
  'command 2 with a header of 0 bytes': Buffer.of(0, 0, 2, 0, 0, 0, 0),
  'command 4 with a header of 65535 bytes': Buffer.of(255, 255, 4, 0, 0, 0, 0),
  'command 5 with a header of 8 bytes': frame(5, 1, [0]),
  'an Open that is too short': frame(1, 1),
  'an Open of connection type 1': frame(1, 1, [1, 1, 0, 0, 0, 0]),
  'an Open for protocol 9': frame(1, 1, [2, 9, 0, 0, 0, 0]),
  'an Open with an address of 3 bytes': frame(1, 1, [2, 1, 3, 0, 127, 0, 0, 0, 0]),
  'an Open whose lengths disagree': frame(1, 1, [2, 3, 255, 255, 47]),
  'command 8 without having named': frame(8, 0),
};

function connectPeer(t, setup) {
  return new RawPeer(dial(t, { path: setup.channel }));
}

/** Resolves with the codes of the warnings that have this text. */
async function codesOf(program, text) {
  await program.says(`${text}.*\\n`);
  return logOf(program).flatMap(({ code, msg }) => (msg.includes(text) ? [code] : []));
}

for (const [role, other] of [
  ['host', 'agent'],
  ['agent', 'host'],
]) {
  onBothBackEnds(t, `a peer's fault ends its channel, and the ${role} takes the next`, async (t, io) => {
    const setup = new Setup(t, io);
    const start = (name, option) => {
      const options = { channel: [option, setup.channel] };
      return name === 'host' ? setup.startHost([], options) : setup.startAgent([], options);
    };
    const program = await start(role, '--listen');
    const server = await echoServer(t);

    for (const [text, bytes] of Object.entries(STRANGERS)) {
      await connectPeer(t, setup).send(bytes).closed;
      t.same(await codesOf(program, text), ['BAD_HANDSHAKE'], text);
    }
    for (const [text, bytes] of Object.entries(MALFORMED)) {
      await connectPeer(t, setup).send(handshake(), bytes).closed;
      t.same(await codesOf(program, text), ['PROTOCOL_ERROR'], text);
    }
    // These break no rule until they hang up. The second claims 4 GiB for a stream that does not exist.
    for (const bytes of [Buffer.of(15, 0, 5), dataFrame(7, Buffer.alloc(1 << 20), 0xffffffff)]) {
      await connectPeer(t, setup).send(handshake(), bytes).hangUp();
    }
    await connectPeer(t, setup)
      .send(handshake(Buffer.of(0xdd, 0xff, 0xff, 0xff, 0xff)))
      .hangUp();

    await start(other, '--connect');
    t.equal(await exchange(t, await setup.expose('host:0', `guest:${server.port}`), 'next'), 'next');
  });
}

for (const [title, overrun] of Object.entries({
  'one byte beyond the window': (id, limit) => dataFrame(id, Buffer.alloc(limit + 1)),
  'with a length of 4 GiB': (id) => dataFrame(id, '', 0xffffffff),
})) {
  onBothBackEnds(t, `Data ${title} ends the channel and resets its flows`, async (t, io) => {
    const setup = new Setup(t, io);
    await setup.startHost();
    const port = await setup.expose('host:0', `guest:${(await echoServer(t)).port}`);
    const peer = connectPeer(t, setup).send(handshake());
    const client = readAll(dial(t, port));
    const limit = (await peer.expect(0, 'window')).body.readUInt32LE(0);
    await peer.send(windowFrame(0, limit), overrun(0, limit)).closed;
    t.same(await client, { bytes: Buffer.alloc(0), ending: 'ECONNRESET' });
    t.match(await codesOf(setup.host, 'the channel has ended: the peer sent Data beyond the window'), [
      'PROTOCOL_ERROR',
    ]);
    await setup.startAgent();
    t.equal(await exchange(t, port, 'next'), 'next');
  });
}

onBothBackEnds(t, 'strangers and silent connections do not disturb the channel in use', async (t, io) => {
  const setup = await Setup.connected(t, io);
  const flow = await liveFlow(t, await setup.expose('host:0', `guest:${(await echoServer(t)).port}`));
  await connectPeer(t, setup).send('hello?\n').closed;
  const silent = Array.from({ length: LIMITS.pendingHandshakes + 1 }, () => connectPeer(t, setup));
  await silent[0].closed;
  t.same(await codesOf(setup.host, 'have not sent their handshake'), ['LIMIT_REACHED'], 'the oldest gives way');
  t.equal(await ask(flow, 'undisturbed'), 'undisturbed');
  await setup.agent.stop();
  await setup.startAgent();
  await t.resolves(setup.host.says('connected to agent', 2), 'nor do they keep the next agent out');
});

onBothBackEnds(
  t,
  "the host refuses a guest's Open unless a reverse forward allows that very destination",
  async (t, io) => {
    const setup = await Setup.connected(t, io);
    const port = await freePorts(t, 4);
    const [allowedPath, otherPath] = ['allowed', 'other'].map((name) => join(setup.folder, name));
    let visits = 0;
    for (const place of [0, 1, 2, 3]
      .map((i) => ({ port: port + i }))
      .concat({ path: allowedPath }, { path: otherPath })) {
      (await echoServer(t, place)).on('connection', () => visits++);
    }
    (await udpEchoServer(t, '127.0.0.1', port)).on('message', () => visits++);
    const reverse = await setup.expose('guest:0', `host:127.0.0.1:${port}`);
    await setup.expose('guest:0', `host:${allowedPath}`);
    await setup.expose('host:0', `guest:127.0.0.1:${port + 2}`);
    await setup.agent.stop();
    await eventually(async () => !(await setup.get('/v1/status')).connected);

    const guest = connectPeer(t, setup).send(handshake());
    let nextId = FIRST_ID;
    async function reaches(destination) {
      const id = nextId--;
      guest.send(openFrame(id, destination), windowFrame(id, 65_536));
      if ((await guest.expect(id, 'window', 'close')).command === 'close') return false;
      guest.send(dataFrame(id, destination.protocol === 'udp' ? datagram('knock') : 'knock'));
      return (await guest.expect(id, 'data', 'close')).command === 'data';
    }

    const refused = {
      'the next port': { address: LOOPBACK, port: port + 1 },
      'the target of an ordinary forward': { address: LOOPBACK, port: port + 2 },
      'the same port over UDP': { protocol: 'udp', address: LOOPBACK, port },
      'the same port with no address': { port },
      'another port, IPv4-mapped': { address: [...Array(10).fill(0), 255, 255, ...LOOPBACK], port: port + 3 },
      'another path': { path: otherPath },
      'a path that begins as the allowed one': { path: `${allowedPath}/../other` },
      "the host's control socket": { path: setup.control },
    };
    for (const [title, destination] of Object.entries(refused)) t.notOk(await reaches(destination), title);
    t.ok(await reaches({ address: LOOPBACK, port }), 'the allowed port');
    t.ok(await reaches({ path: allowedPath }), 'the allowed path');
    await setup.json('unexpose', `guest:${reverse}`);
    t.notOk(await reaches({ address: LOOPBACK, port }), 'the port whose forward has been removed');
    t.equal(visits, 2, 'no other server was dialled');
    const refusals = () => logOf(setup.host).filter(({ code }) => code === 'NOT_ALLOWED');
    await eventually(() => refusals().length === Object.keys(refused).length + 1);

    await reaches({ path: join(setup.folder, '\x1b[2J\nforged') });
    await setup.host.says('forged.*\\n');
    const { stdout } = await setup.portmux('dump');
    for (const text of [refusals().at(-1).msg, stdout])
      t.match(text, '\\u{1b}[2J\\u{a}forged', "a guest's text stays text");
  },
);
