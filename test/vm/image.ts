// The guest: an initramfs with this machine's busybox and Node, the built commands, and a few servers.
import { execFileSync, spawnSync } from 'node:child_process';
import { chmodSync, copyFileSync, cpSync, existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { program } from '../../bench/system/programs.js';
import { userFolder } from '../support/namespaces.js';
import { noise } from '../support/noise.js';
import { ROOT } from '../support/programs.js';
import { kernelFolder, MODULES } from './kernel.js';

/** Its length is a prime, so that its repeats line up with no buffer or packet. */
export const NOISE = noise(1_000_003, 'guest');

/** `web` has `/noise`, `digest` answers with a SHA-256, and `endless` repeats the noise until /tmp/enough exists. */
export const PORTS = { web: 80, digest: 81, endless: 82 };

const SCRIPTS = {
  // It runs each line of the console. An interactive shell would mix echoes and prompts into the answers.
  init: `
    /bin/busybox --install -s /bin
    export PATH=/bin HOME=/tmp
    mkdir -p /proc /sys /dev /tmp /etc
    mount -t proc proc /proc
    mount -t sysfs sysfs /sys
    mount -t devtmpfs devtmpfs /dev
    for module in ${MODULES.join(' ')}; do [ ! -e /modules/$module.ko ] || insmod /modules/$module.ko; done
    ip link set lo up
    httpd -p ${PORTS.web} -h /www
    nc -ll -p ${PORTS.digest} -e sha256sum &
    nc -ll -p ${PORTS.endless} -e endless &
    until [ $(netstat -ltn | grep -c LISTEN) = 3 ]; do usleep 10000; done
    stty -echo -onlcr
    echo booted
    while read -r line; do eval "$line"; done`,
  'bin/endless': 'while [ ! -e /tmp/enough ] && cat /www/noise; do :; done 2>/dev/null',
  'bin/portmux': 'exec node /portmux/dist/portmux.cjs "$@"',
  // udhcpc calls it with the lease in its environment.
  'bin/take-lease': `
    [ "$1" = bound ] || exit 0
    ip address add $ip/$mask dev $interface
    ip route add default via $router
    printf 'nameserver %s\\nsearch %s\\n' "$dns" "$search" >/etc/resolv.conf
    echo "lease $ip/$mask via $router dns $dns"`,
};

/** None for a static program. */
function librariesOf(path) {
  return spawnSync('ldd', [path], { encoding: 'utf8' }).stdout.match(/\/\S+(?= \(0x)/g) ?? [];
}

/** Returns the paths of a `kernel` and an `initrd` that the ordinary user can read. */
export function buildImage(t) {
  const kernelFiles = kernelFolder();
  const folder = userFolder(t);
  const root = join(folder, 'root');
  const place = (path) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    return join(root, path);
  };
  const add = (source, path) => cpSync(source, place(path), { recursive: true, dereference: true });

  for (const [name, path] of Object.entries({ busybox: program('busybox'), node: process.execPath })) {
    add(path, `bin/${name}`);
    for (const library of librariesOf(path)) add(library, library);
  }
  for (const path of ['dist/portmux.cjs', 'node_modules/koffi', 'node_modules/@koromix']) {
    add(join(ROOT, path), join('portmux', path));
  }
  for (const name of MODULES.map((module) => `${module}.ko`)) {
    if (existsSync(join(kernelFiles, name))) add(join(kernelFiles, name), `modules/${name}`);
  }
  for (const [path, text] of Object.entries(SCRIPTS)) {
    writeFileSync(place(path), `#!/bin/busybox sh\n${text}\n`, { mode: 0o755 });
  }
  writeFileSync(place('www/noise'), NOISE);

  const image = { kernel: join(folder, 'vmlinuz'), initrd: join(folder, 'initrd') };
  copyFileSync(join(kernelFiles, 'vmlinuz'), image.kernel);
  const input = readdirSync(root, { recursive: true }).sort().join('\n');
  execFileSync('cpio', ['--create', '--quiet', '--format=newc', '--owner=0:0', '-O', image.initrd], {
    cwd: root,
    input,
  });
  for (const path of Object.values(image)) chmodSync(path, 0o644);
  return image;
}
