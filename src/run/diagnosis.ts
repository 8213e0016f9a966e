/**
 * Why the namespaces of `run` could not be made, and what to change.
 */
import { existsSync, readFileSync } from 'node:fs';
import { attempt } from '../base/attempt.js';
import { PortmuxError } from '../base/errors.js';
import { printable } from '../base/untrusted.js';

const APPARMOR_HINT = 'sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0';
const DOCKER_HINT = '--device /dev/net/tun --security-opt seccomp=unconfined --security-opt apparmor=unconfined';

function sysctl(name: string): string | undefined {
  return attempt(() => readFileSync(`/proc/sys/${name.replaceAll('.', '/')}`, 'utf8').trim());
}

function remedy(): string {
  if (sysctl('user.max_user_namespaces') === '0')
    return 'They are turned off. Run: sudo sysctl user.max_user_namespaces=10000';
  if (sysctl('kernel.unprivileged_userns_clone') === '0') {
    return 'They are kept for root. Run: sudo sysctl kernel.unprivileged_userns_clone=1';
  }
  if (sysctl('kernel.apparmor_restrict_unprivileged_userns') === '1' && !existsSync('/.dockerenv')) {
    return `AppArmor restricts them, as it does from Ubuntu 24.04 on. Run: ${APPARMOR_HINT}`;
  }
  return `In Docker, add ${DOCKER_HINT}. On Ubuntu 24.04, run: ${APPARMOR_HINT}`;
}

export function namespaceError(reason: string): PortmuxError {
  return new PortmuxError('NO_NAMESPACES', `cannot use user namespaces: ${reason}`, remedy());
}

/** From what `unshare`, or the shell before it, has printed. */
export function explainEarlyEnd(stderr: string): PortmuxError {
  if (/unshare: (command )?not found/.test(stderr)) {
    return new PortmuxError(
      'UNSUPPORTED',
      'run needs the program unshare, which is not on PATH',
      'Install util-linux.',
    );
  }
  if (/unshare: (unrecognized|invalid|unknown) option/.test(stderr)) {
    return new PortmuxError(
      'UNSUPPORTED',
      'run needs an unshare that has --keep-caps',
      'Install util-linux 2.35 or later.',
    );
  }
  const [, reason] = /^unshare: (?:unshare failed: )?(.*)/m.exec(stderr) ?? [];
  if (reason !== undefined) return namespaceError(printable(reason.toLowerCase()));
  return new PortmuxError(
    'INTERNAL',
    `the first process of the namespaces has ended: ${printable(stderr.trim()) || 'it was killed'}`,
  );
}
