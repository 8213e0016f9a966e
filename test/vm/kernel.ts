// Debian's kernel for VMs and the modules that the guest needs. They are fetched once, into the user's cache.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { lacking } from '../support/programs.js';

const PACKAGE = 'linux-image-cloud-amd64';

/** In the order in which they are loaded. One that a kernel has built in has no file. */
export const MODULES = [
  'virtio_ring',
  'virtio',
  'virtio_pci_legacy_dev',
  'virtio_pci_modern_dev',
  'virtio_pci',
  'virtio_console',
  'failover',
  'net_failover',
  'virtio_net',
  'tun',
  'vsock',
  'vmw_vsock_virtio_transport_common',
  'vsock_loopback',
];

const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'portmux-test', PACKAGE);

/** The package that holds the files, whose name has the kernel's version in it. */
function versionedPackage() {
  const { stdout } = spawnSync('apt-cache', ['depends', PACKAGE], { encoding: 'utf8' });
  return /linux-image-\d\S+/.exec(stdout)?.[0];
}

/** For tap's `skip` option. */
export function lackingKernel() {
  if (existsSync(CACHE)) return false;
  return (
    lacking('apt-cache', 'apt-get', 'dpkg-deb') ||
    (!versionedPackage() && `needs Debian's ${PACKAGE} in apt's lists; try apt-get update`)
  );
}

function download(work) {
  const inWork = (command, ...args) => execFileSync(command, args, { cwd: work, stdio: 'pipe' });
  inWork('apt-get', 'download', versionedPackage());
  inWork('dpkg-deb', '--extract', readdirSync(work)[0], 'files');
  const kept = join(work, 'kept');
  mkdirSync(kept);
  for (const path of readdirSync(join(work, 'files'), { recursive: true })) {
    const [, module, xz = ''] = /^(\w+)\.ko(\.xz)?$/.exec(basename(path)) ?? [];
    if (basename(path).startsWith('vmlinuz-')) renameSync(join(work, 'files', path), join(kept, 'vmlinuz'));
    if (!MODULES.includes(module)) continue;
    renameSync(join(work, 'files', path), join(kept, basename(path)));
    if (xz) inWork('busybox', 'unxz', join(kept, basename(path)));
  }
  return kept;
}

/** Returns a folder with `vmlinuz` and the modules' `.ko` files. */
export function kernelFolder() {
  if (existsSync(CACHE)) return CACHE;
  mkdirSync(dirname(CACHE), { recursive: true });
  const work = mkdtempSync(`${CACHE}-`);
  try {
    renameSync(download(work), CACHE);
  } catch (error) {
    // Another test file may have been quicker.
    if (!existsSync(CACHE)) throw error;
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  return CACHE;
}
