// The multiplexer, frame by frame, with a peer that names no feature.
import t from 'tap';
import { PortmuxError } from '../../src/base/errors.js';
import { connectionOf } from '../../src/mux/datagram-stream.js';
import { Recorder, scripted, write } from '../support/frames.js';

const WEB = { protocol: 'tcp', port: 80 };
const DNS = { protocol: 'udp', port: 53 };

function dialled(t, destination = WEB, credit = undefined) {
  const peer = scripted(t, { features: [] });
  const stream = connectionOf(peer.mux.dial(destination));
  const seen = Recorder.start(stream, credit);
  peer.expect(['Open', 0, destination], ['Window', 0, 65536]);
  return { peer, stream, seen };
}

t.test('a window starts at zero, and no byte goes beyond it', async (t) => {
  const { peer, stream, seen } = dialled(t);
  t.equal(stream.room(), 0);
  peer.send(['Window', 0, 3]);
  t.strictSame(seen.events, ['open', 'drain']);
  write(stream, 'hello');
  stream.end();
  peer.expect(['Data', 0, 'hel']);
  peer.send(['Window', 0, 2], ['Window', 0, 3]);
  peer.expect();
  peer.send(['Window', 0, 5]);
  peer.expect(['Data', 0, 'lo'], ['Shutdown', 0]);
});

t.test('an Open is answered with a Window, and success with nothing', async (t) => {
  const peer = scripted(t, { features: [] });
  peer.send(['Open', 0xffffffff, WEB]);
  peer.accepted[0].confirm();
  peer.expect(['Window', 0xffffffff, 65536]);
});

t.test('the end that connected numbers its streams down', async (t) => {
  const { mux } = scripted(t, { features: [], identity: { countsDown: true, instance: 'a' } });
  t.strictSame([mux.dial(WEB).id, mux.dial(WEB).id], [0xffffffff, 0xfffffffe]);
});

t.test('an id that the peer has taken is passed over', async (t) => {
  const peer = scripted(t, { features: [] });
  peer.send(['Open', 0, WEB]);
  t.equal(peer.mux.dial(WEB).id, 1);
});

t.test('each direction ends by itself, and the id is free after both Closes', async (t) => {
  const { peer, stream, seen } = dialled(t);
  peer.send(['Window', 0, 9], ['Data', 0, 'hi'], ['Shutdown', 0]);
  write(stream, 'late');
  stream.end();
  peer.expect(['Data', 0, 'late'], ['Shutdown', 0], ['Close', 0]);
  t.strictSame([seen.text, seen.events], ['hi', ['open', 'end', 'close']]);
  t.equal(peer.mux.streamCount, 1);
  peer.send(['Close', 0]);
  peer.expect();
  t.equal(peer.mux.streamCount, 0);
});

t.test('bytes that came before a Close are delivered, even after the channel has gone', async (t) => {
  const { peer, stream, seen } = dialled(t, WEB, 0);
  peer.send(['Data', 0, 'last words'], ['Close', 0]);
  peer.expect(['Close', 0]);
  peer.cut();
  seen.credit = 100;
  stream.resume();
  t.strictSame([seen.text, seen.events], ['last words', ['open', 'unwritable', 'end', 'close']]);
});

t.test('a Close with nothing before it is a refusal', async (t) => {
  const { peer, seen } = dialled(t);
  peer.send(['Window', 0, 65536], ['Close', 0]);
  t.equal(seen.error.code, 'CONNECTION_REFUSED');
  peer.expect(['Close', 0]);
});

t.test('a reset goes out as one Close', async (t) => {
  const { peer, stream } = dialled(t);
  stream.reset(new PortmuxError('CONNECTION_RESET', 'gone'));
  stream.reset(new PortmuxError('CONNECTION_RESET', 'gone'));
  peer.send(['Data', 0, 'crossed'], ['Shutdown', 0], ['Close', 0]);
  peer.expect(['Close', 0]);
  t.equal(peer.mux.streamCount, 0);
});

t.test('frames that come after their Close are skipped, payload included', async (t) => {
  const { peer } = dialled(t);
  peer.send(
    ['Shutdown', 0],
    ['Close', 0],
    ['Window', 0, 9],
    ['Shutdown', 0],
    ['Data', 0, '\x07\x00\x63stray'],
    ['Open', 7, WEB],
  );
  peer.expect(['Close', 0], ['Window', 7, 65536]);
  t.equal(peer.mux.error, undefined);
});

t.test('it is never pinged, never called frozen, and gets no goodbye', async (t) => {
  const peer = scripted(t, { features: [] });
  for (let i = 0; i < 1000; i++) peer.mux.tick();
  t.equal(peer.mux.error, undefined);
  peer.mux.close(new PortmuxError('STOPPED', 'done'));
  peer.expect();
});

t.test('a command whose feature it has not named ends the channel', async (t) => {
  for (const frame of [
    ['Accept', 0],
    ['Ping', 0],
    ['Reset', 0, {}],
    ['Control', 0, {}],
  ]) {
    const peer = scripted(t, { features: [] });
    peer.send(frame);
    t.equal(peer.mux.error?.code, 'PROTOCOL_ERROR', frame[0]);
  }
});

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex').toString('latin1');

t.test("a datagram gets vpnkit's header", async (t) => {
  const { peer, stream } = dialled(t, DNS);
  write(stream, 'abc');
  write(stream, '');
  peer.send(['Window', 0, 65536]);
  peer.expect(['Data', 0, hex('0d00 0000 0000 0000 0300 616263  0a00 0000 0000 0000 0000')]);
});

t.test('datagrams are found by their inner lengths, wherever the frames are split', async (t) => {
  const large = 'x'.repeat(30_000);
  const bytes = `${hex('ffff 0400 7f000001 3500 0200 6c6f 0200 6869  0a00 0000 0000 0000 0000  0000 0000 0000 0000 3075')}${large}`;
  for (const size of [1, 2, 7, 20_000, 40_000]) {
    const { peer, seen } = dialled(t, DNS);
    for (let at = 0; at < bytes.length; at += size) peer.send(['Data', 0, bytes.slice(at, at + size)]);
    t.strictSame(seen.writes, ['hi', '', large], `in frames of ${size}`);
  }
});

t.test('datagrams that find no room are dropped whole', async (t) => {
  const { peer, stream } = dialled(t, DNS);
  for (let i = 0; i < 100; i++) write(stream, 'x'.repeat(59_990));
  peer.send(['Window', 0, 2 ** 30]);
  t.equal(
    peer.take().reduce((sum, frame) => sum + frame[2].length, 0),
    8 * 60_000,
  );
});

t.test('a UDP flow that ends does not wait for credit', async (t) => {
  const { peer, stream } = dialled(t, DNS);
  write(stream, 'never sent');
  peer.send(['Shutdown', 0]);
  peer.expect(['Shutdown', 0], ['Close', 0]);
});
