// Each form of forwarding rule, through the built command, between machines of the test's own.
import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { lacksDescriptors } from '../commands/processes.js';
import { failsWith } from '../support/commands.js';
import { Machine, userCommand, userFolder, userScript } from '../support/namespaces.js';
import { fileParsers, ROOT } from '../support/programs.js';
import { eventually } from '../support/sockets.js';
import { createHost, lackingWorld, portmuxRun } from '../support/world.js';

const CLOSED = 'ECONNREFUSED';
const GUEST_PORTS = [22, 23, 25, 32, 53, 80, 90, 443, 514, 515, 1099, 2000, 2999, 3011, 5000, 6005, 9000, 9010, 65_535];

const teller = (...args) => [...userScript(join(ROOT, 'test/support/port-teller.cjs')), ...args];

/** `expected` has, for each place, the guest's port that answers there, or else the whole answer. */
async function answers(t, machine, expected, title) {
  const wanted = Object.entries(expected).map(([place, to]) => [place, typeof to === 'number' ? `guest:${to}` : to]);
  const found = JSON.parse(await machine.output(teller('ask', ...Object.keys(expected))));
  t.strictSame(found, Object.fromEntries(wanted), title);
}

/** The same over UDP too. */
function both(expected) {
  return Object.fromEntries(
    Object.entries(expected).flatMap(([place, to]) => [place, `${place}/udp`].map((key) => [key, to])),
  );
}

const NODE_PATH = fileParsers(t);

function copyFixture(folder, name) {
  copyFileSync(join(ROOT, 'fixtures', name), join(folder, name));
  return join(folder, name);
}

t.test('on a host', { skip: lackingWorld() || lacksDescriptors(16_384) }, async (t) => {
  const [host, guest, onEth0, onEth1] = await Promise.all(
    [0, 1, 2, 3].map(() => Machine.create(t, { lowPorts: true })),
  );
  const folder = userFolder(t);
  const channel = join(folder, 'channel.sock');
  const env = { NODE_PATH, PORTMUX_CONTROL: join(folder, 'control.sock') };
  const portmux = (...args) => [...userCommand('portmux'), ...args];
  await Promise.all([
    Machine.join([host, ['192.0.2.1/24']], [onEth0, ['192.0.2.9/24']]),
    Machine.join([host, ['198.51.100.1/24']], [onEth1, ['198.51.100.9/24']]),
    host.namespace.setSysctl('net.ipv4.icmp_ratelimit', '0'),
    host.start(teller('serve', 'host', 1050, 5432)).says('^serving'),
    guest.start(teller('serve', 'guest', ...GUEST_PORTS)).says('^serving'),
    guest.start(portmux('agent', '--listen', channel)).says('agent started'),
  ]);
  await onEth1.namespace.ip('route', 'add', '192.0.2.1', 'via', '198.51.100.1');

  /** The agent stays, and each host has it in turn. */
  const withHost = (line, body) =>
    t.test(line.replaceAll(`${folder}/`, ''), async (t) => {
      const program = host.start(portmux('host', '--connect', channel, ...line.split(' ')), { env });
      await program.says('connected to');
      await body(t, program);
      t.equal((await program.stop()).code, 0);
    });

  await withHost('-t 22 -u 22 -p 8080:80 -p 5353:53/udp -p 8000-8010:9000-9010 -p 80', async (t, program) => {
    const [, anyPort] = await program.says('forwarding host:(\\d{5}) -> guest:80"');
    await answers(t, host, both({ 22: 22, '[::1]:22': 22, 23: CLOSED }));
    const published = { 8080: 80, '[::1]:8080': 80, '5353/udp': 53, 8000: 9000, 8010: 9010, [anyPort]: 80 };
    await answers(t, host, { ...published, '8080/udp': CLOSED, 5353: CLOSED, 8011: CLOSED });
    await answers(t, onEth0, { '192.0.2.1:22': CLOSED, '192.0.2.1:8080': CLOSED }, 'only on the loopback');
  });
  await withHost('-t 22:23 -u 22:23 -p 127.0.0.1:8080:80', (t) =>
    answers(t, host, { ...both({ 22: 23, 23: CLOSED }), 8080: 80, '[::1]:8080': CLOSED }),
  );
  await withHost('-t 22,25 -u 22,25 -p [::1]:8080:80', (t) =>
    answers(t, host, { ...both({ 22: 22, 23: CLOSED, 25: 25 }), 8080: CLOSED, '[::1]:8080': 80 }),
  );
  await withHost('-t 22-80:32-90 -u 22-80:32-90 -T 5432 -U 5432', async (t) => {
    await answers(t, host, both({ 21: CLOSED, 22: 32, 80: 90, 81: CLOSED }));
    await eventually(() => guest.listensOn('5432/udp'));
    await answers(t, guest, both({ 5432: 'host:5432' }), 'reversed');
  });
  await withHost('-t 192.0.2.1/22 -u 192.0.2.1/22', async (t) => {
    await answers(t, onEth1, both({ '192.0.2.1:22': 22, '198.51.100.1:22': CLOSED }), 'by any interface');
  });
  for (const place of ['192.0.2.1%eth0', '%eth0']) {
    await withHost(`-t ${place}/22 -u ${place}/22`, async (t) => {
      await answers(t, onEth0, both({ '192.0.2.1:22': 22 }));
      await answers(t, onEth1, both({ '192.0.2.1:22': CLOSED }), 'by no other interface');
    });
  }
  await withHost('-t 2000-5000,~3000-3010 -u 2000-5000,~3000-3010', (t) =>
    answers(t, host, both({ 2000: 2000, 2999: 2999, 3000: CLOSED, 3010: CLOSED, 3011: 3011, 5000: 5000 })),
  );

  const [compose, domain, nic] = ['compose.yaml', 'libvirt-domain.xml', 'libvirt-interface.xml'].map((name) =>
    copyFixture(folder, name),
  );
  await withHost(`--forwards ${compose}`, (t) =>
    answers(t, host, { 8080: 80, 8443: 443, 22: 22, '5353/udp': 53, '5514/udp': 514, 9001: 9000, 9229: CLOSED }),
  );
  await withHost(`--forwards ${domain} --forwards ${nic} -t none -u none`, (t) =>
    answers(t, host, { 2022: 22, 7004: CLOSED, 7005: 6005, '5353/udp': 53, 8080: 80, '5515/udp': 515, 22: CLOSED }),
  );

  const choices = join(folder, 'choices.yaml');
  writeFileSync(choices, 'ports: ["1050-1060:80", {target: 443, published: "1050-1060"}]');
  await withHost(`--forwards ${choices}`, (t) =>
    answers(t, host, { 1050: 'host:1050', 1051: 80, 1052: 443, 1053: CLOSED }, 'the first port that is free'),
  );

  // `all` leaves out the ephemeral ports, so this keeps it small.
  await host.namespace.setSysctl('net.ipv4.ip_local_port_range', '1100 65500');
  await host.namespace.setSysctl('net.ipv4.ip_unprivileged_port_start', '20');
  const file = join(folder, 'ports.yaml');
  writeFileSync(file, 'ports: []');
  await withHost(`-t all -u all --forwards ${file}`, async (t, program) => {
    await answers(t, host, both({ 19: CLOSED, 22: 22, 1050: 'host:1050', 1099: 1099, 65535: 65_535 }));
    t.match(program.stderr, /host:1-1099 skips 20 ports.*host:1-1099\/udp skips 20 ports/s);
    t.match(await host.run(portmux('doctor'), { env }), { code: 0 }, 'its ports need no servers');
    writeFileSync(file, 'ports: ["25:80"]');
    program.child.kill('SIGHUP');
    await program.says('1 added, 0 removed');
    await answers(t, host, { 22: 22, 25: 80, '25/udp': 25 }, 'it yields to a rule that comes later');
  });

  await t.test('a rule that cannot hold stops the host before it forwards anything', async (t) => {
    for (const [line, cause] of Object.entries({
      '-p 70000:80': /-p "70000:80"/,
      '-t %eth9/22': /-t %eth9\/22: there is no interface eth9/,
      [`-p 8080:81 --forwards ${compose}`]: /-p 8080:81 and .*compose.yaml:19 both listen on port 8080/,
    })) {
      const result = await host.run(portmux('host', '--connect', channel, '-t', 21, ...line.split(' ')), { env });
      failsWith(t, result, { exit: 2, code: 'BAD_ENDPOINT', cause });
      t.notMatch(result.stderr, /forwarding/);
    }
  });
});

t.test('on run', { skip: lackingWorld() }, async (t) => {
  const host = await createHost(t);
  const env = { NODE_PATH };
  const file = join(userFolder(t), 'ports.yaml');
  writeFileSync(file, 'ports: ["8080:80"]');
  await host.start(teller('serve', 'host', 5432)).says('^serving');
  const rules = ['-t', '22-24:32-34,~23', '-u', '5353:514', '-T', 5432, '-U', 5432, '--forwards', file];
  const script = `${teller('ask', 5432, '5432/udp').join(' ')} && exec ${teller('serve', 'guest', 32, 80, 514).join(' ')}`;
  const run = host.start(portmuxRun([...rules, '--log-level', 'info'], 'sh', '-c', script), { env });
  await run.says('^serving');
  t.strictSame(JSON.parse(run.stdout.split('\n')[0]), both({ 5432: 'host:5432' }));
  await answers(t, host, { 22: 32, 23: CLOSED, '5353/udp': 514, 8080: 80 });

  writeFileSync(file, "<portForward proto='tcp'><range start='8081' to='80'/></portForward>");
  run.child.kill('SIGHUP');
  await run.says('1 added, 1 removed');
  await answers(t, host, { 22: 32, 8080: CLOSED, 8081: 80 }, 'SIGHUP rereads the file, and spares the command');

  writeFileSync(file, 'ports:\n  - 70000:80');
  const refused = await host.run(portmuxRun(['--forwards', file], 'echo', 'ran'), { env });
  failsWith(t, refused, { exit: 125, code: 'BAD_FILE', cause: /ports.yaml:2: port 70000/ });
});
