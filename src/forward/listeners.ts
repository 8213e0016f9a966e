/**
 * The listening sockets of one forward. They are bound all together or not at all, unless it is a wide range that
 * takes whatever it can get.
 */

import { type Destination, type IpAddress, LOOPBACKS, type Side, socketAddresses } from '../base/destination.js';
import { PortmuxError, SystemError, toPortmuxError, whileDoing } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { printable } from '../base/untrusted.js';
import type { Intake } from '../flow/dialer.js';
import { descriptorLimit } from '../io/descriptor-limit.js';
import type { AcceptHandler, Io, Listener } from '../io/io.js';
import { explainListenError } from '../io/listen-errors.js';
import { listenOnPath } from '../io/socket-file.js';
import { type Endpoint, type ForwardSpec, formatEndpoint, isAnyPort, nthDestination, withPort } from './endpoint.js';

/** A port that is free in IPv4 is seldom taken in IPv6. */
const ANY_PORT_TRIES = 16;
/** An interface with no address means every address that it has. */
const WILDCARDS = ['0.0.0.0', '::'];
/** The share of this process's descriptors that listeners may reach through wide ranges. The rest are for flows. */
const WIDE_SHARE = 0.75;

export interface BoundForward {
  /** With the port that was really bound. */
  readonly from: Endpoint;
  close(): void;
}

/** Sockets that someone else has bound for us. */
export interface Inheritance {
  /** Starts those that stand at this place. */
  claim(place: Destination, handler: AcceptHandler): Listener[];
  /** For each that no forward has claimed, a forward to the same port or path of the guest. */
  unclaimed(): ForwardSpec[];
}

export interface Binder {
  readonly io: Io;
  readonly log: Log;
  readonly inheritance?: Inheritance | undefined;
}

/** How many of this process's forwards listen on each port. */
const ownPorts = new Map<string, number>();
let ownSockets = 0;

/** So that `auto` does not take a forward for a server. */
export function isOwnPort(side: Side, protocol: string, port: number): boolean {
  return ownPorts.has(`${side} ${protocol} ${port}`);
}

function countOwnPort(key: string, step: number): void {
  const count = (ownPorts.get(key) ?? 0) + step;
  if (count > 0) ownPorts.set(key, count);
  else ownPorts.delete(key);
}

/** Explaining a failure takes a search through /proc, which a wide range cannot afford for each port. */
class BindFault {
  readonly error: PortmuxError;
  readonly address: IpAddress;

  constructor(error: PortmuxError, address: IpAddress) {
    this.error = error;
    this.address = address;
  }
}

async function bindAddresses(io: Io, place: Destination, handler: AcceptHandler): Promise<Listener[]> {
  if (place.protocol === 'unix') return [await listenOnPath(place.path, () => io.listen(place, handler))];
  const listeners: Listener[] = [];
  for (const candidate of socketAddresses(place, place.device === undefined ? LOOPBACKS : WILDCARDS)) {
    const address = { ...(candidate as IpAddress), port: listeners[0]?.port ?? place.port };
    try {
      listeners.push(await io.listen(address, handler));
    } catch (thrown) {
      const error = toPortmuxError(thrown);
      // A machine without IPv6 has only the one loopback.
      if (listeners.length > 0 && error.code === 'ADDRESS_UNAVAILABLE') continue;
      for (const listener of listeners) listener.close();
      throw new BindFault(error, address);
    }
  }
  return listeners;
}

/** All the sockets of one port, as one. */
async function bindPlace(
  { io, inheritance }: Binder,
  side: Side,
  place: Destination,
  handler: AcceptHandler,
): Promise<Listener> {
  const inherited = inheritance?.claim(place, handler) ?? [];
  const listeners = inherited.length > 0 ? inherited : await bindAddresses(io, place, handler);
  const { port } = listeners[0] as Listener;
  const key = `${side} ${place.protocol} ${port}`;
  countOwnPort(key, 1);
  ownSockets += listeners.length;
  return {
    port,
    close(): void {
      for (const listener of listeners) listener.close();
      countOwnPort(key, -1);
      ownSockets -= listeners.length;
    },
  };
}

function reportSkipped(log: Log, from: Endpoint, boundCount: number, error: PortmuxError): void {
  const message = `${formatEndpoint(from)} skips ${from.count - boundCount} ports that it cannot bind (the last: ${error.message})`;
  log.warn(new PortmuxError(error.code, printable(message), error.hint));
}

async function bindRange(
  binder: Binder,
  { from, to, skipsTaken }: ForwardSpec,
  intake: Intake,
  bound: Listener[],
): Promise<void> {
  const onRefusal = (error: PortmuxError): void => binder.log.warn(whileDoing('refusing new connections', error));
  const mostSockets = skipsTaken ? descriptorLimit() * WIDE_SHARE : Number.POSITIVE_INFINITY;
  let lastError: PortmuxError | undefined;
  for (let i = 0; i < from.count; i++) {
    if (ownSockets >= mostSockets) {
      lastError = new SystemError('EMFILE');
      break;
    }
    const destination = nthDestination(to.first, i);
    try {
      const handler: AcceptHandler = { onConnection: (client) => intake(client, destination), onRefusal };
      bound.push(await bindPlace(binder, from.side, nthDestination(from.first, i), handler));
    } catch (fault) {
      if (
        !skipsTaken ||
        !(fault instanceof BindFault) ||
        !['PORT_IN_USE', 'PERMISSION_DENIED'].includes(fault.error.code)
      )
        throw fault;
      lastError = fault.error;
    }
  }
  if (lastError) reportSkipped(binder.log, from, bound.length, lastError);
}

/** Each client goes to `intake`, with the destination that belongs to its port. */
export async function bindForward(binder: Binder, spec: ForwardSpec, intake: Intake): Promise<BoundForward> {
  const { from } = spec;
  const bound: Listener[] = [];
  const close = (): void => {
    for (const listener of bound.splice(0)) listener.close();
  };
  for (let tries = 1; ; tries++) {
    try {
      await bindRange(binder, spec, intake, bound);
      return { from: isAnyPort(from) ? withPort(from, bound[0]?.port ?? 0) : from, close };
    } catch (fault) {
      close();
      if (!(fault instanceof BindFault)) throw fault;
      if (isAnyPort(from) && fault.error.code === 'PORT_IN_USE' && tries < ANY_PORT_TRIES) continue;
      throw explainListenError(fault.error, fault.address, from.side);
    }
  }
}
