import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Duplex, PassThrough } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import t from 'tap';
import { createMultiplexer, PortmuxError } from '../../src/index.js';
import { dial, eventually, listen, sha256 } from '../support/sockets.js';

const WEB = { protocol: 'tcp', port: 80 };

function inMemory() {
  const [there, back] = [new PassThrough(), new PassThrough()];
  return [Duplex.from({ readable: back, writable: there }), Duplex.from({ readable: there, writable: back })];
}

async function overTcp(t) {
  const server = await listen(t, () => {});
  return [dial(t, server.port), (await once(server, 'connection'))[0]];
}

function multiplex(t, duplexes) {
  const muxes = duplexes.map((duplex) => createMultiplexer(duplex));
  t.teardown(() => Promise.all(muxes.map((mux) => mux.close())));
  return muxes;
}

for (const makePair of [inMemory, overTcp]) {
  t.test(`both ends dial and accept many streams at once (${makePair.name})`, async (t) => {
    const muxes = multiplex(t, await makePair(t));
    const payloads = Array.from({ length: 10 }, (_, i) => randomBytes(i * 300_000));
    const echoed = payloads.map(async (payload, i) => {
      muxes[1 - (i % 2)].accept().then((stream) => stream.pipe(stream));
      return sha256(await buffer(muxes[i % 2].dial({ protocol: 'tcp', port: i }).end(payload)));
    });
    t.strictSame(await Promise.all(echoed), payloads.map(sha256));
    await t.resolves(eventually(() => muxes.every((mux) => mux.dump().includes('Active streams:\nEnd'))));
  });

  t.test(`closing ends both sides with a reason (${makePair.name})`, async (t) => {
    const [a, b] = multiplex(t, await makePair(t));
    const open = a.dial(WEB);
    const accepted = await b.accept();
    const failures = Promise.all([once(open, 'error'), once(accepted, 'error')]);
    const waiting = t.rejects(b.accept(), { code: 'STOPPED' });
    await a.close();
    t.strictSame(
      (await failures).map(([error]) => error.code),
      ['CHANNEL_CLOSED', 'CHANNEL_CLOSED'],
    );
    await waiting;
    t.equal((await b.closed).code, 'STOPPED');
    await t.rejects(text(a.dial(WEB)), { code: 'CHANNEL_CLOSED' });
  });
}

t.test('a stream knows its destination, says when it is accepted, and half-closes', async (t) => {
  const [a, b] = multiplex(t, inMemory());
  const client = a.dial({ protocol: 'tcp', address: '::ffff:10.0.0.1', port: 80 }).end('question');
  const [server] = await Promise.all([b.accept(), once(client, 'connect')]);
  t.strictSame(server.destination, { protocol: 'tcp', address: '10.0.0.1', port: 80 });
  t.equal(await text(server.iterator({ destroyOnReturn: false })), 'question');
  server.end('answer');
  t.equal(await text(client), 'answer');
});

t.test('destroying a stream resets it, with the reason', async (t) => {
  const [a, b] = multiplex(t, inMemory());
  const client = a.dial(WEB);
  (await b.accept()).on('error', () => {}).destroy(new PortmuxError('CONNECTION_REFUSED', 'not today'));
  await t.rejects(text(client), { code: 'CONNECTION_REFUSED', message: 'not today' });
  const second = a.dial(WEB);
  const server = await b.accept();
  await once(second, 'connect');
  second.destroy();
  await t.rejects(text(server), { code: 'CONNECTION_RESET' });
});

t.test('a reader that stops holds its writer back, by as much as the buffers say', async (t) => {
  const [a, b] = multiplex(t, inMemory());
  const client = a.dial(WEB).on('error', () => {});
  const server = (await b.accept()).on('error', () => {});
  server.setReadBuffer(1_000_000);
  client.setWriteBuffer(500_000);
  await new Promise((resolve) => client.write(Buffer.alloc(1_500_000), resolve));
  let accepted = false;
  client.write(Buffer.alloc(2_000_000), () => {
    accepted = true;
  });
  await eventually(() => /sent (\d+) of \1,/.test(a.dump()));
  t.notOk(accepted);
  server.resume();
  await eventually(() => accepted);
  t.throws(() => client.setReadBuffer(0), { code: 'BAD_OPTION' });
});

t.test('a UDP stream keeps the boundaries of its datagrams', async (t) => {
  const [a, b] = multiplex(t, inMemory());
  const client = a.dial({ protocol: 'udp', port: 53 });
  const sizes = [0, 1, 1473, 65_507, 0];
  for (const size of sizes) client.write(Buffer.alloc(size));
  client.end();
  t.strictSame(
    (await (await b.accept()).toArray()).map(({ length }) => length),
    sizes,
  );
  const [error] = await once(a.dial({ protocol: 'udp', port: 53 }).end(Buffer.alloc(65_508)), 'error');
  t.equal(error.code, 'LIMIT_REACHED');
});

t.test('signals abort a dial, an accept and the multiplexer', async (t) => {
  const stop = new AbortController();
  const { signal } = stop;
  const [duplex, silent] = inMemory();
  silent.on('error', () => {});
  const mux = createMultiplexer(duplex, { signal });
  await t.rejects(mux.accept({ signal: AbortSignal.abort() }), { code: 'ABORTED' });
  await t.rejects(text(mux.dial(WEB, { signal: AbortSignal.abort() })), { code: 'ABORTED' });
  const early = text(mux.dial(WEB));
  stop.abort();
  await t.rejects(early, { code: 'CHANNEL_CLOSED' });
  t.equal((await mux.closed).code, 'ABORTED');
});

t.test('bad input gets a coded error', async (t) => {
  const [ours, theirs] = inMemory();
  const mux = createMultiplexer(ours);
  for (const destination of [
    undefined,
    'guest:80',
    { protocol: 'tcp', port: 70_000 },
    { ...WEB, address: 'example.com' },
  ]) {
    t.throws(() => mux.dial(destination), { code: 'BAD_ENDPOINT' });
  }
  theirs.on('error', () => {}).write('SSH-2.0-OpenSSH\r\n');
  t.match(await mux.closed, { code: 'BAD_HANDSHAKE', message: 'SSH-2.0' });
});

t.test('a duplex that is destroyed ends the channel', async (t) => {
  const [client, server] = await overTcp(t);
  const [a] = multiplex(t, [client, server]);
  client.destroy();
  t.equal((await a.closed).code, 'CONNECTION_RESET');
});

t.test('what was written and ended before close() can still be read', async (t) => {
  const [a, b] = multiplex(t, inMemory());
  const client = a.dial(WEB).on('error', () => {});
  const server = await b.accept();
  await once(client.end(Buffer.alloc(60_000)), 'finish');
  await Promise.all([a.close(), b.closed]);
  t.equal((await buffer(server)).length, 60_000);
});
