// An unchanged vpnkit-forwarder at either end of the channel.
import { once } from 'node:events';
import { join } from 'node:path';
import t from 'tap';
import { onBothBackEnds, Setup } from '../support/commands.js';
import { noise } from '../support/noise.js';
import { inOwnNetwork } from '../support/own-network.js';
import { lacking } from '../support/programs.js';
import {
  askUdp,
  dial,
  echoServer,
  eventually,
  exchange,
  listen,
  readAll,
  sha256,
  udpEchoServer,
  udpSocket,
} from '../support/sockets.js';
import { Forwarder } from '../support/vpnkit-programs.js';

const BULK_BYTES = 32 * 1024 * 1024;
const WINDOW_BYTES = 65_536;
/** Below the range of ports that the kernel hands out, so nothing in this network takes it by chance. */
const UNUSED_PORT = 9;
/** What vpnkit logs on a frame that it cannot place. */
const COMPLAINT = /main loop failed|unknown channel id|Discarded \d+ bytes/i;

/** portmux at one end of a channel, and vpnkit at the other. */
class Pair {
  constructor(t, io, vpnkitRole) {
    this.setup = new Setup(t, io);
    this.vpnkitRole = vpnkitRole;
  }

  static async connected(t, io, vpnkitRole, vpnkitListens) {
    const pair = new Pair(t, io, vpnkitRole);
    const { setup } = pair;
    const channel = [vpnkitListens ? '--connect' : '--listen', `unix:${setup.channel}`];
    pair.portmux = await (vpnkitRole === 'agent'
      ? setup.startHost([], { channel })
      : setup.startAgent(['--control', setup.control], { channel }));
    pair.vpnkit = new Forwarder(t, setup.channel, { listens: vpnkitListens });
    await pair.portmux.says('connected to vpnkit');
    await pair.vpnkit.program.says('established connection');
    return pair;
  }

  /** Resolves with the host's port. */
  async forward(serverPort, proto = 'tcp') {
    if (this.vpnkitRole === 'agent') return this.setup.expose(`host:0/${proto}`, `guest:${serverPort}`);
    const ends = { proto, out_ip: '127.0.0.1', in_ip: '127.0.0.1', in_port: serverPort };
    await this.vpnkit.call('PUT', '/forwards/expose/port', ends);
    const forwards = JSON.parse(await this.vpnkit.call('GET', '/forwards/list'));
    return forwards.find((forward) => forward.proto === proto && forward.in_port === serverPort).out_port;
  }

  async forwardPath(from, to) {
    if (this.vpnkitRole === 'agent') await this.setup.expose(`host:${from}`, `guest:${to}`);
    else await this.vpnkit.call('PUT', '/forwards/expose/pipe', { proto: 'unix', out_path: from, in_path: to });
  }

  /** The streams that either end still holds. */
  async openStreams() {
    const dump = await this.vpnkit.call('GET', '/forwards/dump');
    return [...(dump.match(/^ID \d+ -> .*/gm) ?? []), ...(await this.setup.json('dump')).streams];
  }

  assertFirstChannelLives(t) {
    t.notMatch(this.vpnkit.program.stderr, COMPLAINT);
    t.equal(this.vpnkit.program.stderr.match(/established connection/g).length, 1);
    t.notMatch(this.portmux.stderr, /the channel has ended/);
  }
}

function testStreams(t, pair) {
  t.test('the server answers after the client has half-closed', async (t) => {
    const server = await listen(t, async (socket) => socket.end(`got ${(await readAll(socket)).bytes}`));
    t.equal(await exchange(t, await pair.forward(server.port), 'a question'), 'got a question');
  });

  t.test('the server speaks first and half-closes, and still hears the client', async (t) => {
    const server = await listen(t, (socket) => socket.end('a greeting'));
    const port = await pair.forward(server.port);
    const heard = once(server, 'connection').then(([socket]) => readAll(socket));
    const client = dial(t, port);
    t.same(await readAll(client), { bytes: Buffer.from('a greeting'), ending: 'end' });
    client.end('an answer');
    t.same(await heard, { bytes: Buffer.from('an answer'), ending: 'end' });
  });

  t.test('32 MiB cross in each direction at once', async (t) => {
    const [up, down] = ['up', 'down'].map((seed) => noise(BULK_BYTES, seed));
    const server = await listen(t, (socket) => socket.end(down));
    const port = await pair.forward(server.port);
    const results = await Promise.all([
      once(server, 'connection').then(([socket]) => readAll(socket)),
      readAll(dial(t, port).end(up)),
    ]);
    t.same(
      results.map(({ bytes, ending }) => [sha256(bytes), ending]),
      [up, down].map((bytes) => [sha256(bytes), 'end']),
    );
  });

  t.test('200 connections that are open at once each get their own bytes back', async (t) => {
    const port = await pair.forward((await echoServer(t)).port);
    const payloads = Array.from({ length: 200 }, (_, i) => noise(WINDOW_BYTES + i, i));
    const clients = payloads.map(() => dial(t, port));
    const echoes = clients.map(readAll);
    for (const [i, client] of clients.entries()) client.write(payloads[i].subarray(0, 1));
    await Promise.all(clients.map((client) => once(client, 'data')));
    for (const [i, client] of clients.entries()) client.end(payloads[i].subarray(1));
    t.same(
      (await Promise.all(echoes)).map(({ bytes }) => sha256(bytes)),
      payloads.map(sha256),
    );
  });

  t.test('a refused dial ends its client, and portmux logs it', async (t) => {
    const client = dial(t, await pair.forward(UNUSED_PORT));
    // vpnkit never resets a client.
    const ending = pair.vpnkitRole === 'agent' ? 'ECONNRESET' : 'end';
    t.same(await readAll(client), { bytes: Buffer.alloc(0), ending });
    await pair.portmux.says(`:${UNUSED_PORT}\\b.*refused`);
  });

  for (const side of ['client', 'server']) {
    t.test(`a ${side} that resets in mid-transfer ends only its own connection`, async (t) => {
      const server = await listen(t, () => {});
      const port = await pair.forward(server.port);
      const connect = async () => {
        const client = dial(t, port);
        return { client, server: (await once(server, 'connection'))[0] };
      };
      const bystander = await connect();
      const victim = await connect();
      const other = victim[side === 'client' ? 'server' : 'client'];
      const over = readAll(other);
      // More than the sockets and the windows on the way can hold, so frames are in flight at the reset.
      other.write(Buffer.alloc(BULK_BYTES));
      await once(victim[side], 'readable');
      victim[side].resetAndDestroy();
      await over;

      bystander.server.pipe(bystander.server);
      t.same(await readAll(bystander.client.end('still here')), { bytes: Buffer.from('still here'), ending: 'end' });
    });
  }

  t.test('Unix sockets', async (t) => {
    const [from, to] = ['from.sock', 'to.sock'].map((name) => join(pair.setup.folder, name));
    await echoServer(t, { path: to });
    await pair.forwardPath(from, to);
    const payload = noise(16 * WINDOW_BYTES, 'unix');
    const { bytes, ending } = await readAll(dial(t, { path: from }).end(payload));
    t.same([sha256(bytes), ending], [sha256(payload), 'end']);
  });

  t.test('neither end is left with a stream', async (t) => {
    await eventually(async () => (await pair.openStreams()).length === 0).catch(() => {});
    t.same(await pair.openStreams(), []);
  });
}

function testDatagrams(t, pair) {
  t.test('datagrams keep their size', async (t) => {
    const port = await pair.forward((await udpEchoServer(t)).port, 'udp');
    const client = await udpSocket(t);
    // As a host, vpnkit drops empty datagrams. The large ones follow each other to straddle its windows.
    for (const size of [...(pair.vpnkitRole === 'agent' ? [0] : []), 1, 1473, 65_507, 65_507, 65_507, 1]) {
      const payload = noise(size, size);
      t.ok((await askUdp(client, payload, port)).bytes.equals(payload), `${size} bytes`);
    }
  });

  t.test('each UDP client gets its own replies', async (t) => {
    const port = await pair.forward((await udpEchoServer(t)).port, 'udp');
    const clients = await Promise.all([0, 1, 2].map(() => udpSocket(t)));
    for (const round of ['a', 'b']) {
      const replies = await Promise.all(clients.map((client, i) => askUdp(client, `${round}${i}`, port)));
      t.same(
        replies.map(({ bytes }) => String(bytes)),
        clients.map((_, i) => `${round}${i}`),
      );
    }
  });
}

inOwnNetwork(
  t,
  import.meta.url,
  () => {
    for (const role of ['agent', 'host']) {
      for (const listens of [false, true]) {
        onBothBackEnds(t, `vpnkit as the ${role}, ${listens ? 'listening' : 'connecting'}`, async (t, io) => {
          const pair = await Pair.connected(t, io, role, listens);
          t.has(await pair.setup.json('status'), { io, peer: { implementation: 'vpnkit' } });
          testStreams(t, pair);
          testDatagrams(t, pair);
          t.test('one channel has carried it all', async (t) => pair.assertFirstChannelLives(t));
        });
      }
    }

    onBothBackEnds(t, 'expose-port --wait opens the port once a server listens behind vpnkit', async (t, io) => {
      const pair = await Pair.connected(t, io, 'agent', false);
      const holder = pair.setup.exposePort('host:8080', 'guest:80', '--wait');
      await pair.vpnkit.program.says('connection refused', 3);
      t.equal(holder.stdout, '');
      t.equal((await readAll(dial(t, 8080))).ending, 'ECONNREFUSED');

      await echoServer(t, { port: 80 });
      await holder.says('^host:8080 -> guest:80$');
      t.equal(await exchange(t, 8080, 'hello'), 'hello');
      pair.assertFirstChannelLives(t);
    });

    onBothBackEnds(t, 'a reverse forward through vpnkit fails, and says what to do', async (t, io) => {
      const pair = await Pair.connected(t, io, 'agent', false);
      const server = await echoServer(t);
      t.match(await pair.setup.exposePort('guest:5432', `host:${server.port}`).ended, {
        code: 1,
        stderr: /^expose-port: .*vpnkit.*only dials.*\[UNSUPPORTED\]\n.*portmux agent.*\n$/,
      });
      t.strictSame(await pair.setup.json('ls'), []);
      t.equal(await exchange(t, await pair.forward(server.port), 'hello'), 'hello');
      pair.assertFirstChannelLives(t);
    });

    onBothBackEnds(t, 'forwards work again when a killed vpnkit agent is back', async (t, io) => {
      const pair = await Pair.connected(t, io, 'agent', false);
      const port = await pair.forward((await echoServer(t)).port);
      const client = dial(t, port);
      client.write('before');
      await once(client, 'data');
      await pair.vpnkit.program.stop('SIGKILL');
      t.equal((await readAll(client)).ending, 'ECONNRESET');

      await new Forwarder(t, pair.setup.channel, { listens: false }).program.says('established connection');
      t.equal(await exchange(t, port, 'after'), 'after');
    });
  },
  { skip: lacking('vpnkit-forwarder') },
);
