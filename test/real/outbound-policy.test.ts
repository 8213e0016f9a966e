// What the guest may reach of the host, with real servers on the host's loopback.
import t from 'tap';
import { AGENT, ALL_MODES, Guest, inModes, PORTABLE } from '../support/guest.js';
import { curl } from '../support/servers.js';
import { HOST, lackingWorld, OUTSIDE, peer, startPeer, World } from '../support/world.js';

const options = { skip: lackingWorld('curl', 'dnsmasq') };
const refused = (places) => places.map(() => 'ECONNREFUSED');

inModes(
  t,
  ALL_MODES,
  "the host's loopback is closed, but for the ports of --allow-host at the gateway",
  async (t, mode) => {
    const world = await World.create(t, ['--host-record=loop.test,127.0.0.1,::1', '--host-record=zero.test,0.0.0.0']);
    const { host } = world;
    await Promise.all([
      startPeer(host, 'closed', 3000, '127.0.0.1', '127.0.0.2', '::1'),
      startPeer(host, 'allowed', 3001, '127.0.0.1'),
      startPeer(host, 'allowed, on ::1', 3002, '::1'),
      startPeer(host, 'allowed for UDP', 3003, '127.0.0.1'),
    ]);
    const guest = await Guest.start(t, host, mode, { policy: ['--allow-host', '3001-3002,3003/udp'] });

    const own = ['127.0.0.1', '127.0.0.2', '0.0.0.0', '[::1]', '[::]', '[::ffff:127.0.0.1]', 'loop.test', 'zero.test'];
    const near = ['10.0.2.3', '[fd00::3]', HOST.v4, `[${HOST.v6}]`];
    const gateway = ['10.0.2.2', '[fd00::2]', '[::ffff:10.0.2.2]', 'host.containers.internal', 'host.docker.internal'];
    const closed = [
      ...[...own, ...near, ...gateway].map((address) => `${address}:3000`),
      ...[...own, ...near].map((address) => `${address}:3001`),
      '10.0.2.2:3003',
    ];
    t.same(await guest.lines(peer('dial', ...closed)), refused(closed));
    await guest.dialer.says('add --allow-host 3000');
    for (const address of ['10.0.2.2', 'fd00::2']) {
      t.same(await guest.lines(peer('datagrams', address, 3000, 5)), ['ECONNREFUSED']);
    }

    for (const address of gateway) t.equal(await guest.output(curl(`http://${address}:3001/`)), 'allowed', address);
    t.equal(await guest.output(curl('http://10.0.2.2:3002/')), 'allowed, on ::1');
    t.same(await guest.lines(peer('datagrams', '10.0.2.2', 3002, 5)), ['5']);
    t.same(await guest.lines(peer('datagrams', 'fd00::2', 3003, 5)), ['5']);
  },
  options,
);

inModes(
  t,
  [AGENT],
  'a guest that routes the loopback network to its NIC gets no further',
  async (t, mode) => {
    const world = await World.unplugged(t);
    const server = world.host.start(peer('sink', 3000));
    server.child.stdin.write('\n');
    await server.says('^serving');
    const guest = await Guest.start(t, world.host, mode, { policy: ['--allow-host', 3000] });
    const { namespace } = guest.machine;
    await namespace.setSysctl(`net.ipv4.conf.${mode.nic}.route_localnet`, '1');
    await namespace.ip('address', 'delete', '127.0.0.1/8', 'dev', 'lo');
    t.match(await guest.output(['ip', 'route', 'get', '127.0.0.1']), mode.nic);

    t.same(await guest.lines(peer('dial', '127.0.0.1:3000', '127.0.0.2:3000')), ['ECONNREFUSED', 'ECONNREFUSED']);
    t.same(await guest.lines(peer('dial', '10.0.2.2:3000')), ['open']);
    await server.says('^got');
    t.equal(server.stdout.match(/^got/gm).length, 1, 'only the dial to the gateway has arrived');
  },
  options,
);

inModes(
  t,
  [AGENT, PORTABLE],
  "without --outbound a dial is refused, and the host's log names the option",
  async (t, mode) => {
    const world = await World.create(t);
    await startPeer(world.host, 'allowed', 3001, '127.0.0.1');
    const guest = await Guest.start(t, world.host, mode, { outbound: false, policy: ['--allow-host', 3001] });
    const places = [`${OUTSIDE.v4}:80`, `[${OUTSIDE.v6}]:80`, '10.0.2.3:53'];
    t.same(await guest.lines(peer('dial', ...places)), refused(places));
    t.same(await guest.lines(peer('datagrams', OUTSIDE.v4, 80, 5)), ['ECONNREFUSED']);
    await guest.dialer.says('start the host with --outbound');
    t.equal(await guest.output(curl('http://10.0.2.2:3001/')), 'allowed', '--allow-host works by itself');
  },
  options,
);
