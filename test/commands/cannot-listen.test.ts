// A place that cannot be listened on, and a host that is not there: exit 1, with the cause and the remedy.
import { chownSync, cpSync, existsSync, lstatSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { failsWith, inBothDirections, onBothBackEnds, Setup } from '../support/commands.js';
import { lacking, Program, ROOT } from '../support/programs.js';
import { echoServer, exchange, freePorts, isFree, LACKS_IPV6, namedServer, udpSocket } from '../support/sockets.js';
import { LACKS_PROC } from './processes.js';

const NOBODY = 65_534;
const PRIVILEGED_PORT = 1023;
const IS_ROOT = process.geteuid() === 0;

t.jobs = 2;

function lacksPrivilegedPorts() {
  const setting = '/proc/sys/net/ipv4/ip_unprivileged_port_start';
  if (!existsSync(setting) || Number(readFileSync(setting, 'utf8')) <= PRIVILEGED_PORT)
    return 'any user may bind any port';
  return IS_ROOT && lacking('setpriv');
}

async function leaveStaleSocket(t, path) {
  const script = "require('net').createServer().listen(process.argv[1], () => console.log('bound'))";
  const owner = new Program(t, [process.execPath, '-e', script, path]);
  await owner.says('bound');
  await owner.stop('SIGKILL');
}

/** Tries `attempt(path)`, which runs a command, on paths that are unfit or are not ours to take. */
async function refusesPaths(t, folder, attempt) {
  mkdirSync(folder);
  const [file, link, live] = ['file', 'link', 'live'].map((name) => join(folder, name));
  writeFileSync(file, 'precious');
  symlinkSync(join(folder, 'nowhere'), link);
  await namedServer(t, 'alive', { path: live });
  const cases = [
    [join(folder, 'x'.repeat(110)), { code: 'PATH_TOO_LONG', cause: /too long/, remedy: /shorter/ }],
    [
      join(folder, 'missing/a.sock'),
      { code: 'FOLDER_MISSING', cause: `no folder ${folder}/missing`, remedy: /Create/ },
    ],
    [file, { code: 'PATH_IN_USE', cause: `${file}: it exists and is not a socket` }],
    [link, { code: 'PATH_IN_USE', cause: `${link}: it exists and is not a socket` }],
    [live, { code: 'PATH_IN_USE', cause: `${live}: in use by a running program` }],
  ];
  for (const [path, expected] of cases) failsWith(t, await attempt(path), expected);
  t.equal(readFileSync(file, 'utf8'), 'precious');
  t.ok(lstatSync(link).isSymbolicLink());
  t.equal(await exchange(t, { path: live }, ''), 'alive');
}

inBothDirections(
  t,
  'a port that is taken is named with its process, and nothing is half bound',
  async (t, { setup, from, to }) => {
    const port = await freePorts(t, 20);
    const holder = LACKS_PROC ? '' : `.*\\(pid ${process.pid}\\)`;
    const refuses = async (near, far, place) =>
      failsWith(t, await setup.exposePort(`${from}:${near}`, `${to}:${far}`).ended, {
        code: 'PORT_IN_USE',
        cause: new RegExp(`^expose-port: cannot listen on ${place}.*: in use by ${holder}`),
        remedy: `${from}:0`,
      });
    const servers = [await echoServer(t, { port }), await echoServer(t, { host: '::1', port: port + 3 })];
    await udpSocket(t, '::1', port + 4);
    await refuses(port, port + 10, `127.0.0.1:${port}`);
    await refuses(port + 3, port + 10, `\\[::1\\]:${port + 3}`);
    await refuses(`${port + 1}-${port + 3}`, `${port + 11}-${port + 13}`, `\\[::1\\]:${port + 3}`);
    await refuses(`${port + 4}/udp`, port + 10, `\\[::1\\]:${port + 4}/udp`);
    for (const server of servers) server.close();
    for (const i of [0, 1, 2, 3]) t.ok(await isFree(port + i));
    await t.resolves(udpSocket(t, '127.0.0.1', port + 4));
    t.same(await setup.get('/v1/forwards'), []);
  },
  { skip: LACKS_IPV6 },
);

onBothBackEnds(t, 'a host whose -p is taken exits, and leaves no socket file', async (t, io) => {
  const setup = new Setup(t, io);
  const { port } = await echoServer(t);
  const result = await setup.portmux('host', '--listen', setup.channel, '-p', `${port}`, '-p', `${port}:${port}`);
  failsWith(t, result, { code: 'PORT_IN_USE', cause: `127.0.0.1:${port}` });
  t.notOk(existsSync(setup.channel) || existsSync(setup.control));
});

onBothBackEnds(
  t,
  'an ordinary user is told why a low port or a foreign folder is refused',
  async (t, io) => {
    const setup = new Setup(t, io);
    // The checkout may be closed to that user.
    for (const path of ['dist/portmux.cjs', 'node_modules/koffi', 'node_modules/@koromix']) {
      if (existsSync(join(ROOT, path))) cpSync(join(ROOT, path), join(setup.folder, path), { recursive: true });
    }
    if (IS_ROOT) chownSync(setup.folder, NOBODY, NOBODY);
    const asUser = IS_ROOT ? ['setpriv', '--reuid', NOBODY, '--regid', NOBODY, '--clear-groups'] : [];
    const start = (...args) =>
      new Program(t, [...asUser, process.execPath, 'dist/portmux.cjs', ...args], { env: setup.env, cwd: setup.folder });
    await start('host', '--listen', setup.channel).says('host started');
    await start('agent', '--connect', setup.channel).says('connected to');
    const closed = join(setup.folder, 'closed');
    mkdirSync(closed, 0o555);
    const { port } = await echoServer(t);
    for (const [from, to] of [
      ['host', 'guest'],
      ['guest', 'host'],
    ]) {
      failsWith(t, await setup.portmux('expose', `${from}:${PRIVILEGED_PORT}`, `${to}:${port}`), {
        code: 'PERMISSION_DENIED',
        cause: new RegExp(`:${PRIVILEGED_PORT}.*below 1024`),
        remedy: /higher port.*ip_unprivileged_port_start/,
      });
      failsWith(t, await setup.portmux('expose', `${from}:${closed}/a.sock`, `${to}:${port}`), {
        code: 'PERMISSION_DENIED',
        remedy: /a folder that you may write to/,
      });
      t.equal(await exchange(t, await setup.expose(`${from}:0`, `${to}:${port}`), 'high'), 'high');
    }
  },
  { skip: lacksPrivilegedPorts() },
);

inBothDirections(t, "a forward's path: a stale socket is replaced, and nothing else", async (t, way) => {
  const { setup, from, to } = way;
  const { port } = await echoServer(t);
  await refusesPaths(t, join(setup.folder, from), (path) =>
    setup.portmux('expose', `${from}:${path}`, `${to}:${port}`),
  );
  const path = join(setup.folder, from, 'stale');
  await leaveStaleSocket(t, path);
  await way.expose(path, port);
  t.equal(await exchange(t, { path }, 'fresh'), 'fresh');
});

t.test('a path that could never be dialled is refused when the forward is made', async (t) => {
  const setup = await Setup.connected(t, 'portable');
  const path = join(setup.folder, 'x'.repeat(110));
  for (const forward of [
    ['host:0', `guest:${path}`],
    ['guest:0', `host:${path}`],
  ]) {
    failsWith(t, await setup.portmux('expose', ...forward), { code: 'PATH_TOO_LONG', remedy: /shorter/ });
  }
});

t.test("the channel's and the control socket's paths: a stale socket is replaced, and nothing else", async (t) => {
  const setup = new Setup(t, '');
  await refusesPaths(t, join(setup.folder, 'a'), (path) => setup.portmux('host', '--listen', path));
  t.notOk(existsSync(setup.control), 'a failed start removes the control socket');
  await refusesPaths(t, join(setup.folder, 'b'), (path) =>
    setup.portmux('host', '--listen', setup.channel, '--control', path),
  );
  failsWith(t, await setup.portmux('agent', '--connect', join(setup.folder, 'x'.repeat(110))), {
    code: 'PATH_TOO_LONG',
  });

  await (await setup.startHost()).stop('SIGKILL');
  t.ok(existsSync(setup.channel) && existsSync(setup.control));
  const host = await setup.startHost();
  failsWith(t, await setup.portmux('host', '--listen', setup.channel), { code: 'PATH_IN_USE', remedy: /--control/ });
  await (await setup.startAgent()).says('connected to');
  t.equal((await setup.json('status')).pid, host.pid, 'a second host takes nothing from the first');
});

t.test('with no host running, each command says so', async (t) => {
  const setup = new Setup(t, '');
  const noHost = { code: 'NO_HOST', cause: `no host is running at ${setup.control}`, remedy: /portmux host/ };
  for (const args of [
    ['ls'],
    ['status', '--json'],
    ['dump'],
    ['expose', 'host:0', 'guest:80'],
    ['unexpose', 'host:80'],
  ]) {
    failsWith(t, await setup.portmux(...args), noHost);
  }
  await leaveStaleSocket(t, setup.control);
  failsWith(t, await setup.exposePort('host:0', 'guest:80').ended, noHost);

  await setup.startHost();
  failsWith(t, await setup.portmux('ls', '--control', setup.channel), {
    code: 'NO_HOST',
    cause: /not the control socket/,
    remedy: /not its channel/,
  });
});
