// Runs a whole test file in a network of its own, so that its sockets and its programs can meet nothing else.
import { execFileSync, spawnSync } from 'node:child_process';
import { readlinkSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { program } from '../../bench/system/programs.js';
import { lacking } from './programs.js';

/** Holds the network namespace that the file was first started in. */
const OUTER_NETWORK = 'PORTMUX_TEST_OUTER_NETWORK';

const presentNetwork = () => readlinkSync('/proc/self/ns/net');

export function isInOwnNetwork() {
  return OUTER_NETWORK in process.env && process.env[OUTER_NETWORK] !== presentNetwork();
}

function unshareOptions() {
  return [...(process.getuid() === 0 ? [] : ['--map-root-user']), '--net', '--mount', '--propagation=private'];
}

function obstacle() {
  if (process.platform !== 'linux') return 'needs Linux';
  const missing = lacking('unshare', 'ip', 'mount');
  if (missing) return missing;
  const { status } = spawnSync(program('unshare'), [...unshareOptions(), 'true']);
  return status !== 0 && 'needs root or user namespaces, to make a network namespace';
}

/**
 * Starts the test file at `url` again, as root of new network and mount namespaces, and there calls `defineTests`.
 * The loopback gets `addresses` besides its own, and each of `emptyFolders` is covered by an empty one.
 */
export function inOwnNetwork(t, url, defineTests, { skip = false, addresses = [], emptyFolders = [] } = {}) {
  if (isInOwnNetwork()) {
    execFileSync(program('ip'), ['link', 'set', 'lo', 'up']);
    for (const address of addresses) execFileSync(program('ip'), ['address', 'add', address, 'dev', 'lo']);
    for (const folder of emptyFolders) execFileSync(program('mount'), ['--no-mtab', '-t', 'tmpfs', 'tmpfs', folder]);
    defineTests();
    return;
  }
  const name = 'in a network of its own';
  const reason = skip || obstacle();
  if (reason) {
    t.test(name, { skip: reason }, () => {});
    return;
  }
  const argv = [...unshareOptions(), process.execPath, ...process.execArgv, fileURLToPath(url)];
  t.spawn(program('unshare'), argv, { env: { ...process.env, [OUTER_NETWORK]: presentNetwork() } }, name);
}
