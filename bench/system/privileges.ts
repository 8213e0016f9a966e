/** Runs a command as the ordinary user, with what it needs to make a TAP device. Every wrapper calls `exec`. */
import type { Command } from './child.js';
import { type Namespace, ORDINARY_USER_ID } from './namespace.js';
import { program } from './programs.js';

/** Distributions give /dev/net/tun mode 0666 and some machines do not. Their own node is left as it is. */
const OWN_TUN_SCRIPT =
  'mount --no-mtab -t tmpfs -o mode=755 tmpfs /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@"';

export interface TapCommand extends Command {
  /** For a program that makes its device in a namespace that is not its own user's. */
  readonly capability?: 'net_admin';
}

export function withOrdinaryIdentity({ capability, ...command }: TapCommand): Command {
  const identity = [`--reuid=${ORDINARY_USER_ID}`, `--regid=${ORDINARY_USER_ID}`, '--clear-groups'];
  if (capability !== undefined) identity.push(`--inh-caps=+${capability}`, `--ambient-caps=+${capability}`);
  return { ...command, argv: [program('setpriv'), ...identity, '--pdeathsig=KILL', ...command.argv] };
}

export function asTapUser(namespace: Namespace, command: TapCommand): Command {
  const enter: Command['argv'] = [program('nsenter'), `--net=${namespace.path}`];
  const ownTun = [program('unshare'), '--mount', '--propagation=private', 'sh', '-c', OWN_TUN_SCRIPT, 'sh'];
  const inner = withOrdinaryIdentity(command);
  return { ...inner, argv: [...enter, ...ownTun, ...inner.argv] };
}
