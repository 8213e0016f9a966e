// How a host and an agent stop.
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { DIRECTIONS, onBothBackEnds, Setup } from '../support/commands.js';
import { dial, echoServer, eventually, flood, freePorts, isFree, listen, readAll } from '../support/sockets.js';

t.jobs = 3;

for (const [role, side] of [
  ['host', 'host'],
  ['agent', 'guest'],
]) {
  for (const signal of ['SIGINT', 'SIGTERM']) {
    onBothBackEnds(t, `${signal} makes the ${role} reset its flows and leave nothing behind`, async (t, io) => {
      const setup = new Setup(t, io);
      const channel = (name) => [name === role ? '--listen' : '--connect', setup.channel];
      await setup.startHost([], { channel: channel('host') });
      await setup.startAgent(['--control', join(setup.folder, 'agent-control.sock')], { channel: channel('agent') });
      const server = await listen(t, () => {});
      const first = await freePorts(t, 2);
      const ports = { host: first, guest: first + 1 };
      const endings = [];
      for (const { from, to } of DIRECTIONS) {
        for (const near of [ports[from], join(setup.folder, `${from}-forward.sock`)]) {
          await setup.request('POST', '/v1/forwards', { from: `${from}:${near}`, to: `${to}:${server.port}` });
        }
        const client = dial(t, ports[from]);
        const [accepted] = await once(server, 'connection');
        endings.push(readAll(client), readAll(accepted));
        // A flow whose reader has stopped must not hold up the exit.
        flood(dial(t, ports[from]));
        await once((await once(server, 'connection'))[0], 'readable');
      }

      t.match(await setup[role].stop(signal), { code: 0, signal: null, stdout: /^$/ });
      t.same(
        (await Promise.all(endings)).map(({ ending }) => ending),
        Array(4).fill('ECONNRESET'),
        'clients and servers of both directions are reset',
      );
      t.ok(await isFree(ports[side]));
      const others =
        role === 'host' ? ['agent-control.sock', 'guest-forward.sock'] : ['control.sock', 'host-forward.sock'];
      t.same(readdirSync(setup.folder).sort(), others, "only the other end's socket files are left");
      await setup[role === 'host' ? 'agent' : 'host'].says(`the ${role} has stopped`);
    });
  }
}

onBothBackEnds(t, 'a host stops although its agent is frozen with the channel full', async (t, io) => {
  const setup = await Setup.connected(t, io);
  const port = await setup.expose('host:0', `guest:${(await echoServer(t)).port}`);
  const client = flood(dial(t, port));
  while (client.bytesRead < 8 << 20) await once(client, 'data');
  setup.agent.child.kill('SIGSTOP');
  t.match(await setup.host.stop(), { code: 0 });
  t.same(readdirSync(setup.folder), []);
});

onBothBackEnds(t, 'a host stops while clients and commands wait for an agent', async (t, io) => {
  const setup = new Setup(t, io);
  await setup.startHost([], { channel: ['--connect', setup.channel] });
  const target = await freePorts(t);
  const client = readAll(dial(t, await setup.expose('host:0', `guest:${target}`)));
  const waiter = setup.exposePort('host:0', `guest:${target}`, '--wait');
  await eventually(async () => {
    const { forwards, flows } = await setup.get('/v1/status');
    return forwards === 2 && flows.open === 1;
  });
  t.match(await setup.host.stop(), { code: 0 });
  t.equal((await client).ending, 'ECONNRESET');
  t.match(await waiter.ended, { code: 1, stderr: /has stopped/ });
});
