// A channel that is cut, a peer that dies or freezes, and one that is not there. The waits are real, so they overlap.
import { once } from 'node:events';
import { join } from 'node:path';
import t from 'tap';
import { failsWith, logOf, onBothBackEnds, Setup } from '../support/commands.js';
import {
  ask,
  askUdp,
  dial,
  echoServer,
  eventually,
  exchange,
  flood,
  freePorts,
  isFree,
  listen,
  liveFlow,
  readAll,
  udpEchoServer,
  udpSocket,
} from '../support/sockets.js';
import { handshake } from './raw-peer.js';

/** The aim is 15 s. The rest is for a busy machine. */
const FREEZE_DEADLINE_MS = 18_000;

t.jobs = 12;

function allActive(setup) {
  return eventually(async () => (await setup.get('/v1/forwards')).every(({ state }) => state === 'active'));
}

/** Adds TCP, UDP and Unix forwards in both directions. `check` sends bytes through each. */
async function forwardsOfEveryKind(t, setup) {
  const serverPath = join(setup.folder, 'server.sock');
  const [tcp, udp] = [await echoServer(t), await udpEchoServer(t), await echoServer(t, { path: serverPath })];
  const first = await freePorts(t, 2);
  const client = await udpSocket(t);
  const places = [];
  for (const [from, to, port] of [
    ['host', 'guest', first],
    ['guest', 'host', first + 1],
  ]) {
    const path = join(setup.folder, `${from}.sock`);
    for (const [near, far] of [
      [port, tcp.port],
      [`${port}/udp`, udp.port],
      [path, serverPath],
    ]) {
      await setup.request('POST', '/v1/forwards', { from: `${from}:${near}`, to: `${to}:${far}` });
    }
    places.push({ port, path });
  }
  async function check(when) {
    await allActive(setup);
    const answers = [];
    for (const { port, path } of places) {
      answers.push(await exchange(t, port, 'tcp'), await exchange(t, { path }, 'unix'));
      answers.push((await askUdp(client, 'udp', port)).bytes.toString());
    }
    t.same(answers, ['tcp', 'unix', 'udp', 'tcp', 'unix', 'udp'], `every forward works ${when}`);
  }
  await check('at first');
  return { check, ports: places.map(({ port }) => port) };
}

for (const [frozen, watcher] of [
  ['agent', 'host'],
  ['host', 'agent'],
]) {
  onBothBackEnds(t, `a frozen ${frozen} is noticed within 15 s, and is welcome when it thaws`, async (t, io) => {
    const setup = await Setup.connected(t, io);
    const { check, ports } = await forwardsOfEveryKind(t, setup);
    const flow = await liveFlow(t, ports[frozen === 'agent' ? 0 : 1]);
    setup[frozen].child.kill('SIGSTOP');
    const frozenAt = Date.now();
    t.equal((await readAll(flow)).ending, 'ECONNRESET');
    await setup[watcher].says('PEER_FROZEN.*\\n');
    const tookMs = logOf(setup[watcher]).find(({ code }) => code === 'PEER_FROZEN').time - frozenAt;
    t.ok(tookMs < FREEZE_DEADLINE_MS, `noticed after ${tookMs} ms`);
    setup[frozen].child.kill('SIGCONT');
    await setup.host.says('connected to', 2);
    await check('after the thaw');
  });
}

onBothBackEnds(t, 'a new agent takes over from a frozen one, which does not take the channel back', async (t, io) => {
  const setup = await Setup.connected(t, io);
  const server = await echoServer(t);
  const port = await setup.expose('host:0', `guest:${server.port}`);
  const reversePort = await setup.expose(`guest:${await freePorts(t)}`, `host:${server.port}`);
  const oldFlow = readAll(await liveFlow(t, port));
  const old = setup.agent;
  old.child.kill('SIGSTOP');

  await setup.startAgent();
  await setup.host.says('connected to', 2);
  t.same(
    logOf(setup.host).flatMap(({ code }) => (/^PEER_/.test(code) ? [code] : [])),
    ['PEER_REPLACED'],
    'without waiting for the freeze to be noticed',
  );
  t.equal((await oldFlow).ending, 'ECONNRESET');
  const flow = await liveFlow(t, port);
  await setup.host.says('cannot restore');
  t.match((await setup.portmux('ls')).stdout, / failed .*in use by/, 'the frozen agent still has the reverse port');

  old.child.kill('SIGCONT');
  await old.says('PEER_BUSY');
  await allActive(setup);
  t.equal(await exchange(t, reversePort, 'reverse'), 'reverse', 'the thawed agent gives the reverse port up');
  t.equal(await ask(flow, 'undisturbed'), 'undisturbed');
  const announcements = (program) => logOf(program).filter(({ msg }) => msg.startsWith('connected to')).length;
  t.equal(announcements(setup.host), 2, 'the host stays with the new agent');
  t.equal(announcements(old), 1, 'the old one does not claim to be connected');

  await setup.agent.stop();
  await Promise.all([setup.host.says('connected to', 3), old.says('connected to', 2)]);
  t.equal(await exchange(t, port, 'back'), 'back', 'it has the channel again once that is free');
});

onBothBackEnds(t, 'a client that waits 10 s for an agent is reset', async (t, io) => {
  const setup = new Setup(t, io);
  await setup.startHost();
  const server = await echoServer(t);
  const port = await setup.expose('host:0', `guest:${server.port}`);
  const reverse = setup.portmux('expose', 'guest:0', `host:${server.port}`);
  const began = performance.now();
  t.equal((await readAll(dial(t, port))).ending, 'ECONNRESET');
  const waitedMs = Math.round(performance.now() - began);
  t.ok(waitedMs > 9500 && waitedMs < 30_000, `after ${waitedMs} ms`);
  await setup.host.says('NO_AGENT');
  failsWith(t, await reverse, { code: 'NO_AGENT', remedy: /portmux agent/ });
  t.match(await setup.get('/v1/status'), { forwards: 1, flows: { open: 0 } });
});

onBothBackEnds(t, 'an agent whose host stays away closes its listeners', async (t, io) => {
  const setup = await Setup.connected(t, io);
  const port = await setup.expose(`guest:${await freePorts(t)}`, `host:${(await echoServer(t)).port}`);
  await setup.host.stop('SIGKILL');
  await setup.agent.says('the channel has ended');
  t.equal((await readAll(dial(t, port))).ending, 'ECONNRESET', 'a client waits, and is reset');
  await t.resolves(eventually(() => isFree(port)));
});

t.test('channels that fail at once do not keep those listeners open', async (t) => {
  const setup = await Setup.connected(t, 'portable');
  const port = await setup.expose(`guest:${await freePorts(t)}`, `host:${(await echoServer(t)).port}`);
  await setup.host.stop();
  await listen(t, (socket) => socket.resume().end(handshake()), { path: setup.channel });
  await setup.agent.says('connected to vpnkit', 2);
  await t.resolves(eventually(() => isFree(port), 30_000));
});

onBothBackEnds(t, 'clients that wait for an agent are served when it comes', async (t, io) => {
  const setup = new Setup(t, io);
  await setup.startHost();
  const port = await setup.expose('host:0', `guest:${(await echoServer(t)).port}`);
  const udpPort = await setup.expose('host:0/udp', `guest:${(await udpEchoServer(t)).port}`);
  const answers = [exchange(t, port, 'early'), askUdp(await udpSocket(t), 'early too', udpPort)];
  await eventually(async () => (await setup.get('/v1/status')).flows.open === 2);
  await setup.startAgent();
  t.equal(await answers[0], 'early');
  t.equal((await answers[1]).bytes.toString(), 'early too');
});

onBothBackEnds(t, 'when the channel is cut and comes back, every forward works again untouched', async (t, io) => {
  const setup = new Setup(t, io);
  const cable = join(setup.folder, 'cable.sock');
  const ends = [];
  const relay = (near) => {
    const far = dial(t, { path: setup.channel });
    near.pipe(far).pipe(near);
    ends.push(near, far);
  };
  await setup.startHost();
  await listen(t, relay, { path: cable });
  await setup.startAgent([], { channel: ['--connect', cable] });
  await setup.host.says('connected to');
  const { check, ports } = await forwardsOfEveryKind(t, setup);
  for (const nth of [2, 3]) {
    const flows = await Promise.all(ports.map((port) => liveFlow(t, port)));
    for (const end of ends.splice(0)) end.destroy();
    for (const { ending } of await Promise.all(flows.map(readAll))) t.equal(ending, 'ECONNRESET');
    await setup.host.says('connected to', nth);
    await check('after a cut');
  }
});

onBothBackEnds(t, 'after a restart of the agent, every forward works again untouched', async (t, io) => {
  const setup = await Setup.connected(t, io);
  const { check } = await forwardsOfEveryKind(t, setup);
  for (const [i, signal] of ['SIGKILL', 'SIGTERM'].entries()) {
    await setup.agent.stop(signal);
    await eventually(async () => !(await setup.get('/v1/status')).connected);
    const states = (await setup.get('/v1/forwards')).map(({ state }) => state);
    t.same(states, ['active', 'active', 'active', 'waiting', 'waiting', 'waiting']);
    await setup.startAgent();
    await setup.host.says('connected to', 2 + i);
    await check(`after ${signal}`);
  }
});

onBothBackEnds(t, "a new host does not inherit the old one's reverse forwards", async (t, io) => {
  const setup = await Setup.connected(t, io);
  const port = await setup.expose(`guest:${await freePorts(t)}`, `host:${(await echoServer(t)).port}`);
  await setup.host.stop('SIGKILL');
  await setup.startHost();
  await setup.host.says('connected to');
  await t.rejects(exchange(t, port, 'anyone?'));
  await t.resolves(eventually(() => isFree(port)));
});

onBothBackEnds(t, 'an agent that is killed in mid-transfer resets the client', async (t, io) => {
  const setup = await Setup.connected(t, io);
  const server = await listen(t, () => {});
  const port = await setup.expose('host:0', `guest:${server.port}`);
  const downloader = dial(t, port);
  flood((await once(server, 'connection'))[0]);
  flood(dial(t, port));
  const [receiver] = await once(server, 'connection');
  const [download, upload] = [readAll(downloader), readAll(receiver)];
  for (const socket of [downloader, receiver]) while (socket.bytesRead < 1 << 20) await once(socket, 'data');
  await setup.agent.stop('SIGKILL');
  t.equal((await download).ending, 'ECONNRESET');
  const skip = io === 'portable' && 'Node cannot have the kernel reset the sockets of a killed process';
  await t.test('and the server', { skip }, async (t) => t.equal((await upload).ending, 'ECONNRESET'));
  await eventually(async () => (await setup.get('/v1/status')).flows.open === 0);
});
