/**
 * How the two ends find each other.
 */
import { PortmuxError } from '../base/errors.js';

/** Exactly one of these is given. */
export interface ChannelOptions {
  /** Wait for the peer at this address: `unix:PATH`, or a bare path. */
  listen?: string | undefined;
  /** Connect to the peer at this address, again and again for as long as it takes. */
  connect?: string | undefined;
  /** Use this process's standard input and output. When they close, the host or agent stops. */
  stdio?: boolean | undefined;
  /** Run this shell command and use its standard input and output. It is run again when it ends. Host only. */
  exec?: string | undefined;
}

export type ChannelPlan =
  | { readonly kind: 'listen' | 'connect'; readonly path: string }
  | { readonly kind: 'stdio' }
  | { readonly kind: 'exec'; readonly command: string };

const EXAMPLE = '--listen unix:/tmp/portmux.sock';

function parseAddress(option: string, text: string): string {
  const path = text.replace(/^unix:(\/\/(?=\/))?/, '');
  const hint = `Give a Unix socket, as in --${option} unix:/tmp/portmux.sock.`;
  if (path === '') throw new PortmuxError('BAD_OPTION', `--${option} "${text}" has no path`, hint);
  // A drive letter is no scheme. A bare number is what vpnkit takes for a vsock port.
  if (path === text && /^([a-z\d.[\]-]{2,}:|:|\d+$)/i.test(text)) {
    throw new PortmuxError('BAD_OPTION', `--${option} "${text}" is no kind of channel that portmux has`, hint);
  }
  return path;
}

export function planChannel(options: ChannelOptions): ChannelPlan {
  const { listen, connect, stdio, exec } = options;
  const given = Object.entries({ listen, connect, stdio: stdio || undefined, exec }).filter(
    ([, value]) => value !== undefined,
  );
  if (given.length === 0) throw new PortmuxError('BAD_OPTION', 'no channel is given', `Add one, such as ${EXAMPLE}.`);
  if (given.length > 1) {
    const names = given.map(([name]) => `--${name}`).join(' and ');
    throw new PortmuxError('BAD_OPTION', `${names} cannot be combined`, `Give one channel, such as ${EXAMPLE}.`);
  }
  if (listen !== undefined) return { kind: 'listen', path: parseAddress('listen', listen) };
  if (connect !== undefined) return { kind: 'connect', path: parseAddress('connect', connect) };
  if (exec === undefined) return { kind: 'stdio' };
  if (exec.trim() !== '') return { kind: 'exec', command: exec };
  throw new PortmuxError(
    'BAD_OPTION',
    '--exec has no command',
    'Give one, as in --exec "ssh vm portmux agent --stdio".',
  );
}

export function describeChannel(plan: ChannelPlan): string {
  if (plan.kind === 'stdio') return 'stdio';
  return plan.kind === 'exec' ? `exec ${plan.command}` : `${plan.kind} unix:${plan.path}`;
}
