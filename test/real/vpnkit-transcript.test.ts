// The built host and agent against vpnkit's exact bytes, for where vpnkit itself is not installed.
//
// The golden frames name 10.0.2.15:80, ports 22 and 53, and /run/db. So this file has a network and a /run of its own,
// where every one of them is a server of the test.
import { once } from 'node:events';
import t from 'tap';
import { onBothBackEnds, Setup } from '../support/commands.js';
import { noise } from '../support/noise.js';
import { inOwnNetwork } from '../support/own-network.js';
import { encode, ScriptedVpnkit } from '../support/scripted-vpnkit.js';
import { dial, listen, readAll, sha256, udpEchoServer, udpSocket } from '../support/sockets.js';

/** As vpnkit's encoder writes them. */
const GOLDEN = {
  open1Tcp: '11000101000000020104000a00020f5000',
  openLastUdpMapped: '1d0001ffffffff0202100000000000000000000000ffff7f0000013500',
  open2NoAddress: '0d000102000000020100001600',
  open3Unix: '12000103000000020307002f72756e2f6462',
  window1: '0f0005010000000000010000000000',
  data1Of300: '0b0004010000002c010000',
  shutdown1: '07000301000000',
  close1: '07000201000000',
};
const LAST_ID = 0xffffffff;
const WINDOW_BYTES = 65_536;
const TCP_SERVER = { host: '10.0.2.15', port: 80 };
const MESSAGE = noise(300, 'message');
const ANSWER = noise(300, 'answer');
/** `{ "ping": true }` in msgpack. */
const HELLO_WITH_PING = Buffer.from('81a470696e67c3', 'hex');

/** Starts `portmux ROLE` with a scripted peer. `finish` stops it, and judges all that it has sent. */
async function meet(t, io, role, { portmuxListens = true, hello } = {}) {
  const setup = new Setup(t, io);
  const channel = [portmuxListens ? '--listen' : '--connect', `unix:${setup.channel}`];
  const accepted = !portmuxListens && once(await listen(t, () => {}, { path: setup.channel }), 'connection');
  const program = await (role === 'host' ? setup.startHost([], { channel }) : setup.startAgent([], { channel }));
  const [socket] = portmuxListens ? [dial(t, { path: setup.channel })] : await accepted;
  const peer = new ScriptedVpnkit(socket, { portmuxListened: portmuxListens, hello });
  await program.says('connected to');
  const finish = async () => {
    t.notMatch(program.stderr, /the channel has ended/);
    t.equal((await program.stop()).code, 0);
    t.strictSame(await peer.faults(), [], 'portmux sent nothing that would upset vpnkit');
  };
  return { setup, peer, finish };
}

/** Ends a stream as vpnkit does when its side has seen end-of-file. */
async function hangUp(peer, id) {
  peer.send(encode.shutdown(id));
  await peer.frame('Shutdown', id);
  peer.send(encode.close(id));
  await peer.frame('Close', id);
}

/** Sends a stream's bytes from `offset` on, never beyond portmux's window. */
async function sendWithinWindow(peer, id, bytes, offset = 0) {
  for (let sent = offset; sent < bytes.length; ) {
    const end = Math.min(await peer.windowBeyond(id, sent), bytes.length);
    peer.send(encode.data(id, bytes.subarray(sent, end)));
    sent = end;
  }
}

/** Grants 64 KiB at a time, each only when the last is used up. */
async function receiveWindowByWindow(peer, id, length) {
  for (let granted = 0; granted < length; granted += WINDOW_BYTES) {
    peer.send(encode.window(id, granted + WINDOW_BYTES));
    await peer.bytes(id, Math.min(granted + WINDOW_BYTES, length));
  }
  return peer.bytes(id);
}

function testHost() {
  onBothBackEnds(t, "a host that listened counts up from 0, and writes vpnkit's bytes", async (t, io) => {
    const { setup, peer, finish } = await meet(t, io, 'host');
    const clients = [];
    for (const [id, to] of ['guest:1', 'guest:10.0.2.15:80', 'guest:22', 'guest:/run/db'].entries()) {
      clients.push(dial(t, await setup.expose('host:0', to)));
      await peer.frame('Window', id);
    }
    const hex = async (command, id) => (await peer.frame(command, id)).hex;
    t.equal(await hex('Open', 1), GOLDEN.open1Tcp);
    t.equal(await hex('Open', 2), GOLDEN.open2NoAddress);
    t.equal(await hex('Open', 3), GOLDEN.open3Unix);
    t.equal(await hex('Window', 1), GOLDEN.window1);

    peer.send(GOLDEN.window1);
    const answer = readAll(clients[1].end(MESSAGE));
    t.equal(await hex('Shutdown', 1), GOLDEN.shutdown1);
    t.equal(await hex('Data', 1), GOLDEN.data1Of300);
    t.same(await peer.bytes(1), MESSAGE);
    peer.send(GOLDEN.data1Of300, ANSWER, GOLDEN.shutdown1, GOLDEN.close1);
    t.same(await answer, { bytes: ANSWER, ending: 'end' });
    t.equal(await hex('Close', 1), GOLDEN.close1);
    t.strictSame(peer.trace(1), ['Open', 'Window', 'Data', 'Shutdown', 'Close']);

    for (const id of [0, 2, 3]) {
      peer.send(encode.window(id, WINDOW_BYTES));
      clients[id].end();
      await hangUp(peer, id);
    }
    await finish();
  });

  onBothBackEnds(t, 'a host that connected counts down, and sends no byte without credit', async (t, io) => {
    const { setup, peer, finish } = await meet(t, io, 'host', { portmuxListens: false });
    const port = await setup.expose('host:0', 'guest:80');
    const [up, down] = ['up', 'down'].map((seed) => noise(20 * WINDOW_BYTES + 1, seed));
    const answer = readAll(dial(t, port).end(up));
    await peer.frame('Open', LAST_ID);
    // By the end of a later connection, the host has had every chance to send the first one's bytes.
    dial(t, port).end();
    await peer.frame('Open', LAST_ID - 1);
    peer.send(encode.window(LAST_ID - 1, WINDOW_BYTES));
    await hangUp(peer, LAST_ID - 1);
    t.strictSame(peer.trace(LAST_ID), ['Open', 'Window']);

    peer.send(encode.window(LAST_ID, 100));
    t.equal((await peer.bytes(LAST_ID, 100)).length, 100);
    t.equal(sha256(await receiveWindowByWindow(peer, LAST_ID, up.length)), sha256(up));
    await sendWithinWindow(peer, LAST_ID, down);
    await hangUp(peer, LAST_ID);
    t.equal(sha256((await answer).bytes), sha256(down));
    await finish();
  });

  onBothBackEnds(t, 'a host answers refusals, resets and late frames with one Close each', async (t, io) => {
    const { setup, peer, finish } = await meet(t, io, 'host');
    const port = await setup.expose('host:0', 'guest:80');

    const refused = readAll(dial(t, port));
    await peer.frame('Open', 0);
    peer.send(encode.window(0, WINDOW_BYTES), encode.close(0));
    t.equal((await refused).ending, 'ECONNRESET');
    await peer.frame('Close', 0);
    // The payload looks like a frame, and must be skipped all the same.
    peer.send(
      encode.window(0, 2 * WINDOW_BYTES),
      encode.data(0, Buffer.from(GOLDEN.open1Tcp, 'hex')),
      encode.shutdown(0),
    );

    const client = dial(t, port);
    await peer.frame('Open', 1);
    peer.send(GOLDEN.window1, GOLDEN.data1Of300, MESSAGE);
    await once(client, 'data');
    client.resetAndDestroy();
    await peer.frame('Close', 1);
    peer.send(GOLDEN.data1Of300, MESSAGE, GOLDEN.shutdown1, GOLDEN.close1);

    const last = readAll(dial(t, port).end());
    await peer.frame('Open', 2);
    peer.send(encode.window(2, WINDOW_BYTES), encode.data(2, ANSWER), encode.close(2));
    t.same(await last, { bytes: ANSWER, ending: 'end' }, 'bytes before a Close are delivered');
    await peer.frame('Close', 2);
    t.strictSame(
      [0, 1].map((id) => peer.trace(id)),
      [
        ['Open', 'Window', 'Close'],
        ['Open', 'Window', 'Close'],
      ],
    );
    await finish();
  });

  onBothBackEnds(t, "a host frames datagrams in vpnkit's way", async (t, io) => {
    const { setup, peer, finish } = await meet(t, io, 'host', { portmuxListens: false });
    const port = await setup.expose('host:0/udp', 'guest:127.0.0.1:53');
    const client = await udpSocket(t);
    client.send('hi', port, '127.0.0.1');
    t.equal((await peer.frame('Open', LAST_ID)).hex, '110001ffffffff020204007f0000013500');
    peer.send(encode.window(LAST_ID, WINDOW_BYTES));
    t.equal((await peer.bytes(LAST_ID, 12)).toString('hex'), '0c0000000000000002006869');

    const reply = encode.datagram(ANSWER);
    peer.send(...[...reply].map((byte) => encode.data(LAST_ID, Buffer.of(byte))));
    t.same((await once(client, 'message'))[0], ANSWER, 'a datagram that came a byte at a time');
    peer.send(encode.close(LAST_ID));
    await peer.frame('Close', LAST_ID);
    await finish();
  });

  onBothBackEnds(t, "a host refuses vpnkit's dials, and asks it for no reverse forward", async (t, io) => {
    const { setup, peer, finish } = await meet(t, io, 'host', { portmuxListens: false });
    let connections = 0;
    for (const place of [TCP_SERVER, { port: 22 }, { path: '/run/db' }]) await listen(t, () => connections++, place);
    t.match(await setup.portmux('expose', 'guest:2222', 'host:22'), { code: 1, stderr: /vpnkit.*\[UNSUPPORTED\]/ });
    t.strictSame(peer.frames, []);

    peer.send(GOLDEN.open1Tcp, GOLDEN.window1, GOLDEN.open2NoAddress, GOLDEN.open3Unix);
    for (const id of [1, 2, 3]) {
      await peer.frame('Close', id);
      peer.send(encode.close(id));
      t.strictSame(peer.trace(id), ['Window', 'Close']);
    }
    await finish();
    t.equal(connections, 0);
  });
}

function testAgent() {
  onBothBackEnds(t, 'an agent dials the TCP and Unix destinations of the golden frames', async (t, io) => {
    const { peer, finish } = await meet(t, io, 'agent', { portmuxListens: false });
    await listen(t, async (socket) => socket.end((await readAll(socket)).bytes.reverse()), TCP_SERVER);
    await listen(t, (socket) => socket.end('port 22'), { port: 22 });
    await listen(t, (socket) => socket.end('/run/db'), { path: '/run/db' });

    peer.send(GOLDEN.open1Tcp, GOLDEN.window1);
    t.equal((await peer.frame('Window', 1)).hex, GOLDEN.window1);
    peer.send(GOLDEN.data1Of300, MESSAGE, GOLDEN.shutdown1);
    await peer.frame('Close', 1);
    peer.send(GOLDEN.close1);
    t.same(await peer.bytes(1), Buffer.from(MESSAGE).reverse());
    t.strictSame(
      peer.frames.map(({ hex }) => hex),
      [GOLDEN.window1, GOLDEN.data1Of300, GOLDEN.shutdown1, GOLDEN.close1],
    );

    // These servers speak first, and have to wait for credit.
    peer.send(GOLDEN.open2NoAddress, GOLDEN.open3Unix);
    for (const [id, greeting] of [
      [2, 'port 22'],
      [3, '/run/db'],
    ]) {
      await peer.frame('Window', id);
      peer.send(encode.window(id, 1));
      t.equal(String(await peer.bytes(id, 1)), greeting[0]);
      peer.send(encode.window(id, WINDOW_BYTES));
      await hangUp(peer, id);
      t.equal(String(await peer.bytes(id)), greeting);
    }
    await finish();
  });

  onBothBackEnds(t, 'an agent carries datagrams to the IPv4-mapped address of the golden frame', async (t, io) => {
    const { peer, finish } = await meet(t, io, 'agent');
    await udpEchoServer(t, '127.0.0.1', 53);
    peer.send(GOLDEN.openLastUdpMapped, encode.window(LAST_ID, 4 * WINDOW_BYTES));
    let all = Buffer.alloc(0);
    for (const size of [0, 1, 1473, 65_507]) {
      const offset = all.length;
      all = Buffer.concat([all, encode.datagram(noise(size, size))]);
      await sendWithinWindow(peer, LAST_ID, all, offset);
      t.ok((await peer.bytes(LAST_ID, all.length)).equals(all), `${size} bytes`);
    }
    peer.send(encode.close(LAST_ID));
    await peer.frame('Close', LAST_ID);
    await finish();
  });

  onBothBackEnds(t, 'an agent shows a failed dial and a reset as a plain Close', async (t, io) => {
    const { peer, finish } = await meet(t, io, 'agent', { portmuxListens: false });
    await listen(t, (socket) => socket.once('data', () => socket.resetAndDestroy()), TCP_SERVER);

    peer.send(GOLDEN.open1Tcp, GOLDEN.window1, GOLDEN.open2NoAddress, GOLDEN.open3Unix);
    await peer.frame('Window', 1);
    peer.send(GOLDEN.data1Of300, MESSAGE);
    for (const id of [1, 2, 3]) {
      await peer.frame('Close', id);
      peer.send(encode.data(id, MESSAGE), encode.shutdown(id), encode.close(id));
      t.strictSame(peer.trace(id), ['Window', 'Close']);
    }
    await finish();
  });
}

function testSilence() {
  t.test('a silent vpnkit is never pinged, nor taken for frozen', async (t) => {
    const cases = ['host', 'agent'].flatMap((role) => ['linux', 'portable'].map((io) => [io, role]));
    const meetings = await Promise.all(cases.map(([io, role]) => meet(t, io, role)));
    // The clock of this test: a peer that came later, asked for pings, and is given up for answering none.
    const { peer: frozen } = await meet(t, 'portable', 'agent', { hello: HELLO_WITH_PING });
    await frozen.closed;
    t.ok(frozen.frames.length > 1, 'a peer that asks for pings gets them');

    for (const { peer, finish } of meetings) {
      await finish();
      t.strictSame(peer.frames, []);
    }
  });
}

inOwnNetwork(
  t,
  import.meta.url,
  () => {
    testHost();
    testAgent();
    testSilence();
  },
  { addresses: ['10.0.2.15/32'], emptyFolders: ['/run'] },
);
