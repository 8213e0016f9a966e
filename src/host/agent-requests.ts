/**
 * What the host asks of the agent. The answers come from the guest, so they are checked.
 */
import { withDeadline } from '../base/abort.js';
import { type Destination, MAX_PORT } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { type Fields, isIntegerIn } from '../base/untrusted.js';
import { type Endpoint, type ForwardSpec, isAnyPort, withPort } from '../forward/endpoint.js';
import { answersDial } from '../forward/probe.js';
import type { Mux } from '../mux/mux.js';

export function takesRequests(mux: Mux): boolean {
  return mux.peer?.features.has('control') ?? false;
}

async function ask(mux: Mux, method: string, params: object): Promise<Fields> {
  if (!takesRequests(mux)) {
    const hint = 'Run `portmux agent` in the guest instead.';
    throw new PortmuxError('UNSUPPORTED', 'the agent is vpnkit, which cannot listen in the guest', hint);
  }
  const late = (): PortmuxError =>
    new PortmuxError('TIMED_OUT', `the agent has not answered within ${LIMITS.controlReplyMs / 1000} s`);
  return withDeadline(LIMITS.controlReplyMs, late, undefined, (signal) => mux.request(method, params, { signal }));
}

/** Resolves with the endpoint that the guest really listens on. */
export async function askToListen(mux: Mux, { from, to }: ForwardSpec): Promise<Endpoint> {
  const { port } = await ask(mux, 'listen', { from: from.first, to: to.first, count: from.count });
  if (!isAnyPort(from)) return from;
  if (isIntegerIn(port, 1, MAX_PORT)) return withPort(from, port);
  throw new PortmuxError('PROTOCOL_ERROR', 'the agent did not say which port it listens on');
}

/** Never rejects. An agent that misses it drops the listener with the channel. */
export async function askToUnlisten(mux: Mux, from: Endpoint): Promise<void> {
  await ask(mux, 'unlisten', { from: from.first, count: from.count }).catch(() => {});
}

/** Has the agent close the listeners that this channel has not asked for. Never rejects. */
export async function askToPrune(mux: Mux): Promise<void> {
  await ask(mux, 'prune', {}).catch(() => {});
}

export async function guestListens(mux: Mux, destination: Destination): Promise<boolean> {
  if (mux.error) return false;
  if (!takesRequests(mux)) return answersDial(mux, destination, LIMITS.vpnkitProbeMs);
  return ask(mux, 'probe', { destination }).then(
    ({ listening }) => listening === true,
    (error: PortmuxError) => (error.code === 'CHANNEL_CLOSED' ? false : Promise.reject(error)),
  );
}
