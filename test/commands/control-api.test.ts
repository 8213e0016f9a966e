// HTTP on the control socket: vpnkit's routes, and portmux's own.
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { LIMITS } from '../../src/base/limits.js';
import { portOf, Setup } from '../support/commands.js';
import {
  askUdp,
  dial,
  echoServer,
  eventually,
  exchange,
  freePorts,
  isFree,
  liveFlow,
  readAll,
  udpEchoServer,
  udpSocket,
} from '../support/sockets.js';

const OK = { status: 200, body: '' };

t.jobs = 2;

/** The routes are the same on both back ends, so this takes the default one. */
function start(t) {
  return Setup.connected(t, '');
}

t.test("vpnkit's routes add and remove each kind of forward, any number of times", async (t) => {
  const setup = await start(t);
  const [port, tcp, udp] = [await freePorts(t), await echoServer(t), await udpEchoServer(t)];
  const [out_path, in_path] = ['out', 'in'].map((name) => join(setup.folder, name));
  await echoServer(t, { path: in_path });
  const ends = { out_ip: '127.0.0.1', out_port: port, in_ip: '127.0.0.1' };
  const overUdp = async () => (await askUdp(await udpSocket(t), 'hello', port)).bytes.toString();
  const kinds = [
    ['port', { proto: 'tcp', ...ends, in_port: tcp.port, annotation: 'web' }, () => exchange(t, port, 'hello')],
    ['port', { proto: 'udp', ...ends, in_port: udp.port }, overUdp],
    ['pipe', { proto: 'unix', out_path, in_path }, () => exchange(t, { path: out_path }, 'hello')],
  ];
  for (const [kind, forward, use] of kinds) {
    for (const methods of [
      ['PUT', 'DELETE'],
      ['POST', 'POST'],
    ]) {
      const twice = async (method, verb) => {
        for (const _ of [1, 2]) t.same(await setup.request(method, `/forwards/${verb}/${kind}`, forward), OK);
      };
      await twice(methods[0], 'expose');
      t.same(await setup.get('/forwards/list'), [forward], `${forward.proto} is listed as it was given`);
      t.equal(await use(), 'hello');
      await twice(methods[1], 'unexpose');
      t.same(await setup.get('/forwards/list'), []);
      t.ok((await isFree(port)) && !existsSync(out_path));
    }
  }
});

t.test('out_port 0 is listed as the port chosen', async (t) => {
  const setup = await start(t);
  const server = await echoServer(t);
  for (const given of [{ out_port: 0 }, {}]) {
    t.same(await setup.request('PUT', '/forwards/expose/port', { proto: 'tcp', in_port: server.port, ...given }), OK);
    const [listed] = await setup.get('/forwards/list');
    t.same(Object.keys(listed), ['proto', 'out_port', 'in_port'], 'empty fields are left out');
    t.equal(await exchange(t, listed.out_port, 'chosen'), 'chosen');
    t.same(await setup.request('DELETE', '/forwards/unexpose/port', listed), OK);
    t.same(await setup.get('/forwards/list'), []);
  }
});

t.test('both sets of routes see the same forwards', async (t) => {
  const setup = await start(t);
  const port = await freePorts(t, 20);
  await setup.expose(`host:${port}-${port + 1}`, `guest:${port + 10}-${port + 11}`);
  await setup.expose(`guest:${port + 2}`, `host:${port + 12}`);
  const single = { proto: 'tcp', out_port: port + 3, in_port: port + 13 };
  await setup.request('PUT', '/forwards/expose/port', single);
  const listed = [0, 1, 3].map((i) => ({ proto: 'tcp', out_port: port + i, in_port: port + 10 + i }));
  t.same(await setup.get('/forwards/list'), listed, 'a range is listed port by port, a reverse forward not at all');
  t.match((await setup.get('/v1/forwards'))[2], { from: `host:${port + 3}`, to: `guest:${port + 13}` });
  t.match(await setup.request('DELETE', '/forwards/unexpose/port', listed[0]), {
    status: 400,
    body: { message: /is part of/ },
  });
  t.same(await setup.request('DELETE', '/forwards/unexpose/port', { ...single, in_port: port + 14 }), OK);
  t.same(await setup.get('/forwards/list'), listed, 'a forward to somewhere else is not the one meant');
});

t.test("vpnkit's dump is text with the open streams", async (t) => {
  const setup = await start(t);
  const server = await echoServer(t);
  await liveFlow(t, await setup.expose('host:0', `guest:${server.port}`));
  t.match(await setup.get('/forwards/dump'), new RegExp(`^Event trace:\\n.*ID 0 -> \\S*${server.port}`, 's'));
});

t.test("a failure on vpnkit's routes is 400 with a message", async (t) => {
  const setup = await start(t);
  const taken = await echoServer(t);
  const good = { proto: 'tcp', out_port: 0, in_port: taken.port };
  for (const [kind, body, message] of [
    ['port', { ...good, out_port: taken.port }, `${taken.port}: in use`],
    ['port', { ...good, proto: 'sctp' }, 'proto'],
    ['port', { ...good, proto: undefined }, 'proto'],
    ['port', { ...good, out_port: 65_536 }, 'out_port'],
    ['port', { ...good, out_port: '80' }, 'out_port'],
    ['port', { ...good, in_port: -1 }, 'in_port'],
    ['port', { ...good, in_port: undefined }, 'port 0'],
    ['port', { ...good, in_ip: 'not an address' }, 'in_ip'],
    ['pipe', good, 'proto'],
    ['pipe', { proto: 'unix', out_path: join(setup.folder, 'out') }, 'in_path'],
    ['pipe', { proto: 'unix', out_path: join(setup.folder, 'no/out'), in_path: join(setup.folder, 'in') }, 'no folder'],
  ]) {
    t.match(await setup.request('PUT', `/forwards/expose/${kind}`, body), { status: 400, body: { message } }, message);
  }
  t.same(await setup.get('/v1/forwards'), []);
});

t.test('/v1/forwards adds, lists and removes', async (t) => {
  const setup = await start(t);
  const [port, server] = [await freePorts(t), await echoServer(t)];
  const forward = { from: `host:${port}`, to: `guest:${server.port}` };
  const info = { status: 200, body: { ...forward, state: 'active', held: false, open: 0, total: 0 } };
  const many = await Promise.all([1, 2, 3, 4].map(() => setup.request('POST', '/v1/forwards', forward)));
  t.same(many, Array(4).fill(info), 'the same request, even at the same time, makes one forward');
  t.same(await setup.get('/v1/forwards'), [info.body]);
  t.equal(await exchange(t, port, 'v1'), 'v1');
  t.match(await setup.request('POST', '/v1/forwards', { ...forward, to: `guest:${port}` }), {
    status: 400,
    body: { code: 'PORT_IN_USE', message: forward.to, hint: /unexpose/ },
  });
  const remove = () => setup.request('DELETE', `/v1/forwards?from=${forward.from}`);
  t.match(await remove(), { status: 200, body: { ...forward, total: 1 } });
  t.match(await remove(), { status: 404, body: { code: 'NO_FORWARD' } });
});

t.test('a forward with "hold" lasts as long as its response', async (t) => {
  const setup = await start(t);
  const to = `guest:${(await echoServer(t)).port}`;
  async function hold() {
    const response = await setup.send('POST', '/v1/forwards', { from: 'host:0', to, hold: true });
    await once(response, 'readable');
    return { response, forward: JSON.parse(response.read()) };
  }
  const dropped = await hold();
  t.equal(await exchange(t, portOf(dropped.forward.from), 'held'), 'held');
  dropped.response.destroy();
  await eventually(async () => (await setup.get('/v1/forwards')).length === 0);

  const removed = await hold();
  await setup.request('DELETE', `/v1/forwards?from=${removed.forward.from}`);
  t.same(JSON.parse(await text(removed.response)), { removed: true });
});

t.test('a wrong request gets a coded error, and the host lives on', async (t) => {
  const setup = await start(t);
  const good = { from: 'host:0', to: `guest:${await freePorts(t)}` };
  const refuses = async (request, status, code, message) =>
    t.match(await setup.request(...request), { status, body: { code, message } }, `${request[1]}: ${message}`);

  for (const route of ['/v1/forwards', '/forwards/expose/port', '/forwards/unexpose/pipe']) {
    for (const body of ['', 'proto=tcp', '{"from":'])
      await refuses(['POST', route, body], 400, 'BAD_REQUEST', 'not JSON');
    for (const body of ['null', '[]', '7'])
      await refuses(['POST', route, body], 400, 'BAD_REQUEST', 'not a JSON object');
    const oversized = JSON.stringify(good).padEnd(LIMITS.controlBodyBytes + 1);
    await refuses(['POST', route, oversized], 400, 'BAD_REQUEST', 'larger than');
  }
  await refuses(['POST', '/v1/forwards', { from: good.from }], 400, 'BAD_REQUEST', 'missing');
  await refuses(['POST', '/v1/forwards', { ...good, wait: 'yes' }], 400, 'BAD_REQUEST', 'wrong type');
  await refuses(['POST', '/v1/forwards', { ...good, wiat: true }], 400, 'BAD_REQUEST', '"wiat"');
  await refuses(['POST', '/v1/forwards', { ...good, from: 'host:http' }], 400, 'BAD_ENDPOINT', '"http"');
  await refuses(['DELETE', '/v1/forwards'], 400, 'BAD_REQUEST', '"from"');
  await refuses(['PUT', '/v1/status'], 405, 'BAD_REQUEST', 'no route');
  for (const path of ['/', '/v2/status', '//', '/%zz']) await refuses(['GET', path], 404, 'BAD_REQUEST', 'no route');

  const raw = async (bytes) => (await readAll(dial(t, { path: setup.control }).end(bytes))).bytes.toString();
  t.match(await raw('not HTTP at all\r\n\r\n'), /^HTTP\/1.1 400/);
  await raw('POST /v1/forwards HTTP/1.1\r\nHost: x\r\nContent-Length: 100\r\n\r\n{"from":');
  t.same(await setup.get('/v1/forwards'), []);
  const largest = JSON.stringify(good).padEnd(LIMITS.controlBodyBytes);
  t.match(await setup.request('POST', '/v1/forwards', largest), { status: 200 }, 'a body may reach the limit');
});
