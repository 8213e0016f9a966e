// A guest that configures itself.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { BOTH_MODES, Guest, inModes } from '../support/guest.js';
import { curl } from '../support/servers.js';
import { eventually } from '../support/sockets.js';
import { lackingWorld, OUTSIDE, World } from '../support/world.js';

const ON_LEASE = `#!/bin/sh
[ "$1" = bound ] || exit 0
echo "lease: $ip/$mask via $router, dns $dns, mtu $mtu, search $search"
ip address add "$ip/$mask" dev "$interface" && ip route add default via "$router"
`;

inModes(
  t,
  BOTH_MODES,
  'a guest with no addresses comes up by itself',
  async (t, mode) => {
    const world = await World.create(t);
    const guest = await Guest.start(t, world.host, mode, { nic: ['--mtu', 9000], root: true });
    await guest.output(['ip', 'link', 'set', mode.nic, 'down']);
    await guest.output(['ip', 'address', 'flush', mode.nic]);
    // Duplicate address detection and the pause before a solicitation would take seconds.
    const hurry = 'for name in accept_dad router_solicitation_delay; do echo 0 >/proc/sys/net/ipv6/conf/$1/$name; done';
    await guest.output(['sh', '-c', hurry, 'sh', mode.nic]);
    await guest.output(['ip', 'link', 'set', mode.nic, 'up']);

    const script = join(guest.folder, 'on-lease');
    writeFileSync(script, ON_LEASE, { mode: 0o755 });
    t.match(
      await guest.output(['busybox', 'udhcpc', '-fnq', '-i', mode.nic, '-s', script, '-O', 'mtu', '-O', 'search']),
      'lease: 10.0.2.15/24 via 10.0.2.2, dns 10.0.2.3, mtu 9000, search test corp.test\n',
    );
    t.equal(await guest.output(curl('-4', 'http://web.test/')), 'the outside');

    const addresses = ['ip', '-6', 'address', 'show', mode.nic, 'scope', 'global', '-tentative'];
    t.match(await eventually(() => guest.output(addresses)), /inet6 fd00::[\da-f:]+\/64 .*dynamic/, 'SLAAC');
    t.match(await guest.output(['ip', '-6', 'route', 'show', 'default']), /proto ra/);
    t.equal(await guest.output(curl(`http://[${OUTSIDE.v6}]/`)), 'the outside');
  },
  { skip: lackingWorld('busybox', 'curl', 'dnsmasq') },
);
