// Forwards into and out of `portmux run`.
import { join } from 'node:path';
import t from 'tap';
import { failsWith, portOf } from '../support/commands.js';
import { Guest, RUN } from '../support/guest.js';
import { userCommand, userFolder } from '../support/namespaces.js';
import { curl } from '../support/servers.js';
import { eventually } from '../support/sockets.js';
import { createHost, lackingWorld, peer, portmuxRun, startPeer } from '../support/world.js';

const options = { skip: lackingWorld('curl') };

t.test("-p reaches a server on the guest's loopback or on its NIC address", options, async (t) => {
  const host = await createHost(t);
  const guest = await Guest.start(t, host, RUN, { policy: ['-p', '8080-8084:80-84', '-p', '8080-8084:80-84/udp'] });
  const addresses = ['127.0.0.1', '::1', '10.0.2.15', 'fd00::15'];
  for (const [index, address] of addresses.entries()) {
    await guest.serve(peer('serve', address, 80 + index, address));
    t.equal(await host.output(curl(`http://127.0.0.1:${8080 + index}/`)), address);
    t.equal(await host.output(peer('datagrams', '::1', 8080 + index, 1, 65507)), '1\n65507\n', `${address}, UDP`);
  }
  const many = await host.output(curl('-H', 'Connection: close', ...Array(200).fill('http://[::1]:8082/')));
  t.equal(many, '10.0.2.15'.repeat(200), 'more flows than one batch of sockets');
  t.same(guest.warnings(), []);

  t.not((await host.run(curl('http://127.0.0.1:8084/'))).code, 0);
  await guest.dialer.says('cannot reach guest:84: connection refused');
});

t.test('two runs both use port 80, and a port of the host that is taken stops a third', options, async (t) => {
  const host = await createHost(t);
  const ports = [8080, 8081];
  const runs = ports.map((port) => host.start(portmuxRun(['-p', `${port}:80`], ...peer('serve', port, 80, '0.0.0.0'))));
  await Promise.all(runs.map((run) => run.says('^serving')));
  for (const port of ports) t.equal(await host.output(curl(`http://127.0.0.1:${port}/`)), `${port}`);
  const third = await host.run(portmuxRun(['-p', '8080:80'], 'echo', 'ran'));
  failsWith(t, third, { exit: 125, code: 'PORT_IN_USE', cause: /8080/ });
});

t.test('expose-port works on its control socket', options, async (t) => {
  const host = await createHost(t);
  const guest = await Guest.start(t, host, RUN);
  const exposePort = (...args) => host.start([...userCommand('expose-port'), '--control', guest.control, ...args]);

  const waiting = exposePort('host:8080', 'guest:80', '--wait');
  await eventually(async () => (await guest.status()).forwards === 1);
  t.notOk(await host.listensOn(8080), '--wait keeps the port closed');
  await guest.serve(peer('serve', 'the guest', 80, '10.0.2.15'));
  await waiting.says('^host:8080 -> guest:80\\n');
  t.equal(await host.output(curl('http://127.0.0.1:8080/')), 'the guest');
  await waiting.stop('SIGKILL');
  await eventually(async () => !(await host.listensOn(8080)));

  await startPeer(host, 'the host', 5432, '127.0.0.1');
  const [, from] = await exposePort('guest:0', 'host:5432').says('^(\\S+) -> ');
  t.equal(await guest.output(curl(`http://127.0.0.1:${portOf(from)}/`)), 'the host', 'reverse');
  const holder = exposePort('guest:54/udp', 'host:5432');
  await holder.says(' -> ');
  t.same(await guest.lines(peer('datagrams', '127.0.0.1', 54, 5)), ['5'], 'reverse, UDP');

  guest.dialer.child.stdin.end();
  t.match(await guest.dialer.ended, { code: 0, stderr: /^$/ }, 'holders do not keep it running');
  await holder.ended;
});

t.test('a control socket that cannot be opened stops it before the command', options, async (t) => {
  const host = await createHost(t);
  const control = join(userFolder(t), `${'x'.repeat(120)}.sock`);
  failsWith(t, await host.run(portmuxRun(['--control', control], 'echo', 'ran')), { exit: 125, code: 'PATH_TOO_LONG' });
});
