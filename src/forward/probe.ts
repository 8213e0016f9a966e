/**
 * Whether a server listens at a destination, for `--wait`.
 *
 * Where the kernel's list can answer, nothing is dialled: a server that takes one client only must not lose it to us.
 */
import { type Destination, type IpAddress, LOOPBACKS, socketAddresses } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Dialer } from '../flow/dialer.js';
import { IdleHandler } from '../io/connection.js';
import { listeningSockets, listensOnPath, serves } from '../io/socket-table.js';

/**
 * Dials, and hangs up at once. A dialer that reports success is believed. vpnkit reports only failure, so with
 * `silenceMs` a connection that is not refused within that time counts.
 */
export function answersDial(dialer: Dialer, destination: Destination, silenceMs?: number): Promise<boolean> {
  // Nobody accepts a UDP flow, and a datagram made up for the purpose might do harm.
  if (destination.protocol === 'udp') return Promise.resolve(true);
  return new Promise((resolve) => {
    const connection = dialer.dial(destination);
    const found = (): void => {
      clearTimeout(timer);
      resolve(true);
      connection.close();
    };
    const giveUp = (): void => {
      connection.reset(new PortmuxError('TIMED_OUT', 'no answer'));
      resolve(false);
    };
    const timer = silenceMs === undefined ? setTimeout(giveUp, LIMITS.probeMs) : setTimeout(found, silenceMs);
    const onClose = (error?: PortmuxError): void => {
      clearTimeout(timer);
      resolve(error === undefined);
    };
    connection.start(Object.assign(new IdleHandler(), { onClose }, silenceMs === undefined ? { onOpen: found } : {}));
  });
}

export async function isListening(dialer: Dialer, destination: Destination): Promise<boolean> {
  if (destination.protocol === 'unix') return listensOnPath(destination.path) || answersDial(dialer, destination);
  const addresses = socketAddresses(destination) as IpAddress[];
  const sockets = listeningSockets(destination.protocol);
  if (sockets && addresses.every(({ address }) => (LOOPBACKS as readonly string[]).includes(address))) {
    return sockets.some((socket) => addresses.some((address) => serves(socket, address)));
  }
  return answersDial(dialer, destination);
}
