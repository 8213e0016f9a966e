// `expose-port`, whose forward lasts as long as it does, and `--wait`.
import { once } from 'node:events';
import { existsSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import t from 'tap';
import { LIMITS } from '../../src/base/limits.js';
import { failsWith, inBothDirections, portOf, Setup } from '../support/commands.js';
import {
  askUdp,
  echoServer,
  eventually,
  exchange,
  freePorts,
  isFree,
  namedServer,
  udpEchoServer,
  udpSocket,
} from '../support/sockets.js';

/** The aim is a second. A busy machine gets five. */
const RELEASE_MS = 5000;
const NEEDS_LINUX = process.platform !== 'linux' && "needs Linux's list of listening sockets";

t.jobs = 3;

/** Starts `expose-port --wait`, and resolves once the host has had the time to look for the server several times. */
async function waiting(t, setup, from, to) {
  const holder = setup.exposePort(from, to, '--wait');
  const find = async () => (await setup.get('/v1/forwards')).find((forward) => forward.to === to);
  await eventually(find);
  await delay(3 * LIMITS.waitPollMs);
  t.same([(await find()).state, holder.stdout], ['waiting', ''], `it waits for ${to}`);
  return holder;
}

inBothDirections(t, 'a client that connects the moment success is printed is served', async (t, way) => {
  const server = await echoServer(t);
  for (let i = 0; i < 3; i++) {
    const holder = way.setup.exposePort(`${way.from}:0`, `${way.to}:${server.port}`);
    const [line] = await once(holder.child.stdout, 'data');
    const port = portOf(line.split(' ')[0]);
    t.equal(await exchange(t, port, 'at once'), 'at once');
    t.equal(line, `${way.from}:${port} -> ${way.to}:${server.port}\n`);
  }
});

inBothDirections(t, 'the port is freed however its holder ends', async (t, { setup, from, to }) => {
  const port = await freePorts(t);
  const server = await echoServer(t);
  for (const [signal, code] of Object.entries({ SIGKILL: null, SIGINT: 0, SIGTERM: 0 })) {
    const holder = setup.exposePort(`${from}:${port}`, `${to}:${server.port}`);
    await holder.says(' -> ');
    t.equal(await exchange(t, port, 'held'), 'held');
    t.match(await holder.stop(signal), { code, stderr: /^$/ }, signal);
    await eventually(() => isFree(port), RELEASE_MS);
    t.same(await setup.get('/v1/forwards'), []);
  }
});

t.test('a held forward belongs to its holder', async (t) => {
  const setup = await Setup.connected(t, 'portable');
  const [port, server] = [await freePorts(t), await echoServer(t)];
  const forward = [`host:${port}`, `guest:${server.port}`];
  const holder = setup.exposePort(...forward, '--json');
  t.same(JSON.parse((await holder.says('^{.*}$'))[0]), {
    from: forward[0],
    to: forward[1],
    state: 'active',
    held: true,
    open: 0,
    total: 0,
  });
  t.match((await setup.portmux('ls')).stdout, /active, held /);
  failsWith(t, await setup.exposePort(...forward).ended, { code: 'PORT_IN_USE', cause: /in use by the forward/ });
  t.equal(await exchange(t, port, 'kept'), 'kept', 'a second holder that fails takes nothing with it');

  await setup.json('unexpose', forward[0]);
  t.match(await holder.ended, { code: 0, stderr: /was removed/ }, 'unexpose ends the holder');

  const orphan = setup.exposePort(...forward);
  await orphan.says(' -> ');
  await setup.host.stop();
  t.match(await orphan.ended, { code: 1, stderr: /has stopped \[NO_HOST\]/ }, 'and so does the end of the host');
});

inBothDirections(
  t,
  '--wait opens the port only once the server listens, and spares a server that takes one client',
  async (t, { setup, from, to }) => {
    const port = await freePorts(t, 12);
    const [nearPath, farPath] = ['near', 'far'].map((name) => join(setup.folder, `${from}-${name}`));

    async function stream(near, nearPlace, far, farPlace) {
      const holder = await waiting(t, setup, `${from}:${near}`, `${to}:${far}`);
      t.ok(nearPlace.path ? !existsSync(near) : await isFree(near), 'nothing listens yet');
      const server = await namedServer(t, 'the only answer', farPlace);
      server.once('connection', () => server.close());
      await holder.says(' -> ');
      t.equal(await exchange(t, nearPlace, '').catch(({ code }) => code), 'the only answer', `at ${far}`);
    }

    async function datagrams(near, far, serverHost, serverPort) {
      const holder = await waiting(t, setup, `${from}:${near}/udp`, `${to}:${far}/udp`);
      const server = await udpEchoServer(t, serverHost, serverPort);
      const heard = once(server, 'message');
      await holder.says(' -> ');
      await askUdp(await udpSocket(t), 'first', near);
      t.equal((await heard)[0].toString(), 'first', `the server at ${far} gets no datagram but the client's`);
    }

    await Promise.all([
      stream(port, { port }, port + 1, { port: port + 1 }),
      stream(port + 2, { port: port + 2 }, `127.0.0.2:${port + 3}`, { host: '127.0.0.2', port: port + 3 }),
      stream(nearPath, { path: nearPath }, farPath, { path: farPath }),
      datagrams(port + 4, port + 5, '127.0.0.1', port + 5),
      datagrams(port + 6, `127.0.0.2:${port + 7}`, '127.0.0.2', port + 7),
    ]);
  },
  { skip: NEEDS_LINUX },
);

t.test('--wait spares a one-client server that is named through a symbolic link', { skip: NEEDS_LINUX }, async (t) => {
  const setup = await Setup.connected(t, 'portable');
  // As /var/run is to /run.
  symlinkSync(setup.folder, join(setup.folder, 'link'));
  const server = await namedServer(t, 'the only answer', { path: join(setup.folder, 'server') });
  server.once('connection', () => server.close());
  const { from } = await setup.json('expose', 'host:0', `guest:${join(setup.folder, 'link/server')}`, '--wait');
  t.equal(await exchange(t, portOf(from), '').catch(({ code }) => code), 'the only answer');
});

t.test('--wait waits for the agent too', async (t) => {
  const setup = new Setup(t, 'portable');
  await setup.startHost();
  const holder = await waiting(t, setup, 'host:0', `guest:${(await echoServer(t)).port}`);
  await setup.startAgent();
  const [, port] = await holder.says('^host:(\\d+) -> ');
  t.equal(await exchange(t, Number(port), 'both'), 'both');
});

t.test('a wait that is given up leaves nothing behind', async (t) => {
  const setup = await Setup.connected(t, 'portable');
  const port = await freePorts(t, 2);
  const forward = [`host:${port}`, `guest:${port + 1}`];
  await (await waiting(t, setup, ...forward)).stop('SIGKILL');
  await eventually(async () => (await setup.get('/v1/forwards')).length === 0);

  const holder = await waiting(t, setup, ...forward);
  await setup.json('unexpose', forward[0]);
  t.match(await holder.ended, { code: 1, stderr: /removed before it opened \[ABORTED\]/ });
  t.same(await setup.get('/v1/forwards'), []);
});
