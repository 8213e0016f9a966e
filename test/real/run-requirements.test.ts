// `portmux run` on a machine that lacks what it needs. Each lack is imitated inside namespaces of the test's own.
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { program } from '../../bench/system/programs.js';
import { failsWith } from '../support/commands.js';
import { Machine, userFolder } from '../support/namespaces.js';
import { createHost, lackingWorld, portmuxRun } from '../support/world.js';

const options = { skip: lackingWorld() };
const command = () => portmuxRun([], '/bin/echo', 'ran');

t.test('no user namespaces', options, async (t) => {
  const host = await createHost(t);
  // Each user namespace has a limit of its own for those below it.
  const turnedOff = ['unshare', '-Ur', 'sh', '-c', 'echo 0 >/proc/sys/user/max_user_namespaces && exec "$@"', 'sh'];
  const expected = { exit: 125, code: 'NO_NAMESPACES', cause: /user namespaces/ };
  failsWith(t, await host.run([...turnedOff, ...command()]), {
    ...expected,
    remedy: /sysctl user.max_user_namespaces=/,
  });
  // A user with no mapping gets EPERM, as under Docker's seccomp filter.
  failsWith(t, await host.run(['unshare', '-U', ...command()]), { ...expected, remedy: /Docker.*Ubuntu 24\.04/ });
});

t.test('namespaces in which nothing is allowed, as under the AppArmor rule of Ubuntu', options, async (t) => {
  const host = await createHost(t);
  const PATH = userFolder(t);
  const withoutCapabilities = `#!/bin/sh\nfor word; do shift; [ "$word" = --keep-caps ] || set -- "$@" "$word"; done\nexec ${program('unshare')} "$@"\n`;
  writeFileSync(join(PATH, 'unshare'), withoutCapabilities, { mode: 0o755 });
  const result = await host.run(['env', `PATH=${PATH}`, ...command()]);
  failsWith(t, result, { exit: 125, code: 'NO_NAMESPACES', remedy: /apparmor_restrict_unprivileged_userns=0/ });
});

t.test('no unshare, or one that is too old', options, async (t) => {
  const host = await createHost(t);
  const PATH = userFolder(t);
  const attempt = () => host.run(['env', `PATH=${PATH}`, ...command()]);
  failsWith(t, await attempt(), { exit: 125, code: 'UNSUPPORTED', cause: /unshare/, remedy: /util-linux/ });
  const old = `#!/bin/sh\necho "unshare: unrecognized option '--keep-caps'" >&2; exit 1\n`;
  writeFileSync(join(PATH, 'unshare'), old, { mode: 0o755 });
  failsWith(t, await attempt(), { exit: 125, code: 'UNSUPPORTED', remedy: /2\.35/ });
});

t.test('a /dev/net/tun that is closed, or missing', options, async (t) => {
  const host = await createHost(t);
  await host.output(['chmod', '600', '/dev/net/tun'], { root: true });
  failsWith(t, await host.run(command()), { exit: 125, code: 'NO_TUN', remedy: /chmod 666/ });
  await host.output(['rm', '/dev/net/tun'], { root: true });
  failsWith(t, await host.run(command()), { exit: 125, code: 'NO_TUN', remedy: /modprobe tun.*--device/ });
});

t.test('it does without a /proc of its own, as in Docker', options, async (t) => {
  const host = await createHost(t);
  // The kernel allows no new /proc while a part of the present one is covered.
  await host.output(['mount', '-n', '--bind', '-o', 'ro', '/proc/sys', '/proc/sys'], { root: true });
  host.writeEtc('resolv.conf', 'nameserver 192.0.2.53\n');
  const result = await host.run(portmuxRun([], 'sh', '-c', 'cat /etc/resolv.conf; ip -o -4 address show eth0'));
  t.match(result, { code: 0, stdout: /^nameserver 10\.0\.2\.3\n.*10\.0\.2\.15/, stderr: /^$/ });
});

t.test('it does without IPv6 on the host, and with a resolv.conf that is a link', options, async (t) => {
  const host = await Machine.create(t, { ipv6: false, ownFiles: true });
  host.writeEtc('stub.conf', 'nameserver 127.0.0.53\n');
  symlinkSync('stub.conf', join(host.etc, 'resolv.conf'));
  const result = await host.run(portmuxRun(['-p', '8080:80'], 'cat', '/etc/resolv.conf'));
  t.match(result, { code: 0, stdout: 'nameserver 10.0.2.3\n', stderr: /^$/ });
});
