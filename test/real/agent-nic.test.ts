// What `agent --nic` does to the guest's interfaces and routes.
import { join } from 'node:path';
import t from 'tap';
import { failsWith } from '../support/commands.js';
import { AGENT, Guest } from '../support/guest.js';
import { Machine, userCommand, userFolder } from '../support/namespaces.js';
import { curl } from '../support/servers.js';
import { HOST, lackingWorld, OUTSIDE, peer, startPeer, World } from '../support/world.js';

const options = { skip: lackingWorld('curl', 'dnsmasq') };
/** A machine that the guest reaches through its old default route. */
const FAR = { v4: '203.0.113.9', v6: '2001:db8:9::9' };

const createGuest = (t) => Machine.create(t, { ownFiles: true });
const agentCommand = (t, ...args) => [
  ...userCommand('portmux'),
  'agent',
  '--listen',
  join(userFolder(t), 'channel'),
  ...args,
];
/** Link-local addresses come by themselves, at their own pace. */
const networkOf = (machine) =>
  machine.output(['sh', '-c', '{ ip -br link; ip -4 route; ip -6 route; ip -br -4 address; } | grep -v ^fe80']);

async function giveDefaultRoutes(t, machine, ...metric) {
  const router = await Machine.create(t);
  await Machine.join(
    [machine, ['192.168.7.2/24', '2001:db8:7::2/64']],
    [router, ['192.168.7.1/24', '2001:db8:7::1/64']],
  );
  for (const address of Object.values(FAR)) await router.namespace.ip('address', 'add', address, 'dev', 'lo');
  for (const gateway of ['192.168.7.1', '2001:db8:7::1']) {
    await machine.namespace.ip('route', 'add', 'default', 'via', gateway, ...metric);
  }
  return router;
}

t.test('it sets addresses and routes, and leaves nothing however it ends', options, async (t) => {
  const machine = await createGuest(t);
  const before = await networkOf(machine);
  for (const [signal, name, ...args] of [
    ['SIGTERM', 'portmux0'],
    ['SIGKILL', 'net7', 'net7'],
  ]) {
    const agent = machine.start(agentCommand(t, '--nic', ...args, '--mtu', 1280), { capability: 'net_admin' });
    await agent.says('agent started');
    t.match(agent.stderr, `${name} is up as 10.0.2.15`);
    t.match(agent.stderr, 'nameserver 10.0.2.3', 'it says what to do for DNS');
    const addresses = await machine.output(['ip', 'address', 'show', name]);
    t.match(addresses, /mtu 1280.*inet 10\.0\.2\.15\/24.*inet6 fd00::15\/64/s);
    t.match(await machine.output(['ip', 'route', 'get', OUTSIDE.v4]), `via 10.0.2.2 dev ${name}`);
    t.match(await machine.output(['ip', 'route', 'get', OUTSIDE.v6]), `via fd00::2 dev ${name}`);
    await agent.stop(signal);
    t.equal(await networkOf(machine), before, signal);
  }
});

t.test('connections through an old default route go on, and new ones take the NIC', options, async (t) => {
  const [world, machine] = await Promise.all([World.create(t), createGuest(t)]);
  const router = await giveDefaultRoutes(t, machine);
  await startPeer(router, 'far', 8080, FAR.v4, FAR.v6);
  const before = await networkOf(machine);
  const clients = Object.values(FAR).map((address) => machine.start(peer('hold', address, 8080)));
  await Promise.all(clients.map((client) => client.says('^connected')));

  const guest = await Guest.start(t, world.host, AGENT, { machine });
  for (const client of clients) {
    client.child.stdin.write('GET / HTTP/1.0\r\n\r\n');
    await client.says('far$');
  }
  t.equal(await guest.output(curl('-4', 'http://web.test/client')), HOST.v4);
  t.equal(await guest.output(curl('-6', 'http://web.test/client')), HOST.v6);
  await guest.agent.stop();
  t.equal(await networkOf(machine), before);
});

t.test('its routes come before old ones that have the best metric', options, async (t) => {
  const machine = await createGuest(t);
  await giveDefaultRoutes(t, machine, 'metric', '1');
  const before = await networkOf(machine);
  const agent = machine.start(agentCommand(t, '--nic'), { capability: 'net_admin' });
  await agent.says('agent started');
  // Routes of one metric would share the destinations between them.
  const lookUps = 'for n in $(seq 16); do ip route get 198.51.100.$n; ip route get 2001:db8:1::$n; done';
  t.equal((await machine.output(['sh', '-c', lookUps])).match(/dev portmux0/g)?.length, 32);
  await agent.stop();
  t.equal(await networkOf(machine), before);
});

t.test('a guest with IPv6 turned off gets IPv4', options, async (t) => {
  const [world, machine] = await Promise.all([World.create(t), Machine.create(t, { ownFiles: true, ipv6: false })]);
  const guest = await Guest.start(t, world.host, AGENT, { machine });
  t.equal(await guest.output(curl('http://web.test/')), 'the outside');
});

t.test('an error says what to do, and changes nothing', options, async (t) => {
  const machine = await createGuest(t);
  await giveDefaultRoutes(t, machine);
  await machine.namespace.ip('tuntap', 'add', 'tap7', 'mode', 'tap');
  const before = await networkOf(machine);
  const attempt = (...args) => machine.run(agentCommand(t, ...args), { capability: 'net_admin' });

  failsWith(t, await machine.run(agentCommand(t, '--nic')), { code: 'PERMISSION_DENIED', remedy: /CAP_NET_ADMIN/ });
  for (const name of ['eth0', 'tap7']) {
    failsWith(t, await attempt('--nic', name), { code: 'INTERFACE_IN_USE', cause: name, remedy: /another name/ });
  }
  const pcap = join(userFolder(t), 'nic.pcap');
  await machine.output(['sh', '-c', 'echo older >"$0"', pcap]);
  failsWith(t, await attempt('--nic', 'tap7', '--pcap', pcap), { code: 'INTERFACE_IN_USE' });
  t.equal(await machine.output(['cat', pcap]), 'older\n');
  for (const mtu of ['1279', '65521', '1500x']) {
    failsWith(t, await attempt('--nic', '--mtu', mtu), { exit: 2, code: 'BAD_OPTION', cause: /1280 to 65520/ });
  }
  failsWith(t, await attempt('--mtu', 1500), { exit: 2, code: 'BAD_OPTION', cause: /needs --nic/ });
  failsWith(t, await attempt('--nic', 'a/b'), { exit: 2, code: 'BAD_OPTION', cause: /name/ });
  t.equal(await networkOf(machine), before);

  for (const [address, network] of [
    ['10.0.2.100/24', '10.0.2.0/24'],
    ['fd00::7/64', 'fd00::/64'],
  ]) {
    await machine.namespace.ip('address', 'add', address, 'dev', 'eth0');
    failsWith(t, await attempt('--nic'), { code: 'INTERFACE_IN_USE', cause: `${network}, and eth0 has` });
    await machine.namespace.ip('address', 'delete', address, 'dev', 'eth0');
  }
});
