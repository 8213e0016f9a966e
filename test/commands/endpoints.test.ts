// Each way of writing a forward, with real bytes. Other addresses of 127.0.0.0/8 stand in for other machines.
import { join } from 'node:path';
import t from 'tap';
import { failsWith, inBothDirections, onBothBackEnds, PORTMUX, portOf, Setup } from '../support/commands.js';
import { run } from '../support/programs.js';
import {
  askUdp,
  echoServer,
  exchange,
  freePorts,
  isFree,
  LACKS_IPV6,
  namedServer,
  udpEchoServer,
  udpSocket,
} from '../support/sockets.js';
import { unixSocketsMix } from './behaviours.js';
import { lacksDescriptors } from './processes.js';

const REFUSED = { code: 'ECONNREFUSED' };
const LACKS_WIDE_LOOPBACK = process.platform !== 'linux' && 'needs all of 127.0.0.0/8 on loopback';

t.jobs = 2;

inBothDirections(t, 'each form of endpoint carries bytes', async (t, { setup, from, to, expose }) => {
  const echo = await echoServer(t);

  await t.test('a port listens on the two loopbacks only', { skip: LACKS_IPV6 || LACKS_WIDE_LOOPBACK }, async (t) => {
    const port = await freePorts(t);
    t.equal(await expose(port, echo.port), port);
    for (const host of ['127.0.0.1', '::1']) t.equal(await exchange(t, { host, port }, host), host);
    await t.rejects(exchange(t, { host: '127.0.0.2', port }, ''), REFUSED);
  });

  await t.test('every IPv4 address, to an address of its own', { skip: LACKS_WIDE_LOOPBACK }, async (t) => {
    const port = await freePorts(t, 2);
    await namedServer(t, 'loopback', { port: port + 1 });
    await namedServer(t, 'container', { host: '127.0.0.3', port: port + 1 });
    await expose(`0.0.0.0:${port}`, `127.0.0.3:${port + 1}`);
    for (const host of ['127.0.0.1', '127.0.0.2']) t.equal(await exchange(t, { host, port }, ''), 'container');
  });

  await t.test('IPv6', { skip: LACKS_IPV6 }, async (t) => {
    const port = await freePorts(t, 2);
    await namedServer(t, 'four', { port: port + 1 });
    await namedServer(t, 'six', { host: '::1', port: port + 1 });
    await expose(`[::1]:${port}`, `[::1]:${port + 1}`);
    t.equal(await exchange(t, { host: '::1', port }, ''), 'six');
    await t.rejects(exchange(t, port, ''), REFUSED);
  });

  await t.test('UDP, said on both sides or on either', async (t) => {
    const server = await udpEchoServer(t);
    const client = await udpSocket(t);
    for (const [near, far] of [
      ['/udp', '/udp'],
      ['/udp', ''],
      ['', '/udp'],
    ]) {
      const port = await expose(`0${near}`, `${server.port}${far}`);
      t.equal((await askUdp(client, 'datagram', port)).bytes.toString(), 'datagram');
    }
  });

  await t.test('any free port, as often as it is asked for', async (t) => {
    const ports = [await expose(0, echo.port), await expose(0, echo.port)];
    t.not(ports[0], ports[1]);
    for (const port of ports) t.equal(await exchange(t, port, 'any'), 'any');
  });

  await t.test('a range maps port to port', async (t) => {
    const near = await freePorts(t, 30);
    const far = near + 15;
    await expose(`${near}-${near + 10}`, `${far}-${far + 10}`);
    for (let i = 0; i <= 10; i++) await namedServer(t, `server ${i}`, { port: far + i });
    for (let i = 0; i <= 10; i++) t.equal(await exchange(t, near + i, ''), `server ${i}`);
    t.ok(await isFree(near + 11), 'and ends where it says');
  });

  await t.test('Unix sockets, among themselves and with TCP', (t) => unixSocketsMix(t, { setup, from, expose }));

  await t.test('TCP and UDP may share a port number', async (t) => {
    const port = await freePorts(t);
    await expose(port, echo.port);
    await expose(`${port}/udp`, (await udpEchoServer(t)).port);
    t.match(await setup.json('unexpose', `${from}:${port}`), { to: `${to}:${echo.port}` });
    t.equal((await askUdp(await udpSocket(t), 'still', port)).bytes.toString(), 'still');
  });
});

t.test("a relative path is the caller's, not the host's", async (t) => {
  const setup = await Setup.connected(t, 'portable');
  const { port } = await echoServer(t);
  await run(t, [...PORTMUX, 'expose', 'host:./here.sock', `guest:${port}`], { env: setup.env, cwd: setup.folder });
  t.equal(await exchange(t, { path: join(setup.folder, 'here.sock') }, 'here'), 'here');
});

onBothBackEnds(
  t,
  "-p takes Docker's forms, and listens on loopback by default",
  async (t, io) => {
    const port = await freePorts(t, 20);
    const far = port + 10;
    for (const i of [0, 1, 2]) await namedServer(t, `server ${i}`, { port: far + i });
    await udpEchoServer(t, '127.0.0.1', far);
    const forms = [
      `${port}:${far}`,
      `127.0.0.1:${port + 1}:${far}`,
      `[::1]:${port + 2}:${far}`,
      `${port + 3}:${far}/udp`,
      `${port + 4}-${port + 6}:${far}-${far + 2}`,
      `${far + 1}`,
      `127.0.0.1::${far + 2}/tcp`,
    ];
    const setup = await Setup.connected(
      t,
      io,
      forms.flatMap((form) => ['-p', form]),
    );
    const reach = (host, port) => exchange(t, { host, port }, '').catch(({ code }) => code);
    const everywhere = (port) => Promise.all(['127.0.0.1', '::1', '127.0.0.2'].map((host) => reach(host, port)));
    const [chosen, chosenOnAddress] = (await setup.json('ls')).slice(-2).map(({ from }) => portOf(from));
    t.same(await everywhere(port), ['server 0', 'server 0', 'ECONNREFUSED']);
    t.same(await everywhere(port + 1), ['server 0', 'ECONNREFUSED', 'ECONNREFUSED']);
    t.same(await everywhere(port + 2), ['ECONNREFUSED', 'server 0', 'ECONNREFUSED']);
    t.equal((await askUdp(await udpSocket(t), 'udp', port + 3)).bytes.toString(), 'udp');
    for (const i of [0, 1, 2]) t.equal(await reach('127.0.0.1', port + 4 + i), `server ${i}`);
    t.same(await everywhere(chosen), ['server 1', 'server 1', 'ECONNREFUSED']);
    t.same(await everywhere(chosenOnAddress), ['server 2', 'ECONNREFUSED', 'ECONNREFUSED']);
  },
  { skip: LACKS_IPV6 || LACKS_WIDE_LOOPBACK },
);

t.test('5,000 ports are forwarded as one range, by one process', { skip: lacksDescriptors(11_000) }, async (t) => {
  const count = 5000;
  /** The aim is 2 s. A busy machine gets five times that. */
  const deadlineMs = 10_000;
  // Both sides are this machine, so the ranges overlap but for their addresses.
  const first = await freePorts(t, count);
  const range = `${first}-${first + count - 1}`;
  const samples = [0, 2500, count - 1];
  const body = async (t, { setup, from, to, expose }) => {
    for (const i of samples) await namedServer(t, `server ${i}`, { host: '127.0.0.2', port: first + i });
    const began = performance.now();
    await expose(range, `127.0.0.2:${range}`);
    const tookMs = Math.round(performance.now() - began);
    t.ok(tookMs < deadlineMs, `ready after ${tookMs} ms`);
    for (const i of samples) t.equal(await exchange(t, first + i, ''), `server ${i}`);
    t.match(await setup.json('ls'), { length: 1, 0: { from: `${from}:${range}`, to: `${to}:127.0.0.2:${range}` } });
    failsWith(t, await setup.portmux('expose', `${from}:${first + 4000}`, `${to}:${first}`), { code: 'PORT_IN_USE' });
    await setup.json('unexpose', `${from}:${range}`);
    for (const i of samples) t.ok(await isFree(first + i));
  };
  inBothDirections(t, 'the range', body, { skip: LACKS_WIDE_LOOPBACK });
});
