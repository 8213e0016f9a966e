/**
 * The listening sockets of one forward. They are bound all together or not at all.
 */
import { type Destination, type IpAddress, socketAddresses } from '../base/destination.js';
import { type PortmuxError, toPortmuxError, whileDoing } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Intake } from '../flow/dialer.js';
import type { AcceptHandler, Io, Listener } from '../io/io.js';
import { explainListenError } from '../io/listen-errors.js';
import { listenOnPath } from '../io/socket-file.js';
import { type Endpoint, type ForwardSpec, isAnyPort, nthDestination, withPort } from './endpoint.js';

/** A port that is free in IPv4 is seldom taken in IPv6. */
const ANY_PORT_TRIES = 16;

export interface BoundForward {
  /** With the port that was really bound. */
  readonly from: Endpoint;
  close(): void;
}

class Binding {
  readonly listeners: Listener[] = [];
  private readonly io: Io;
  private readonly from: Endpoint;

  constructor(io: Io, from: Endpoint) {
    this.io = io;
    this.from = from;
  }

  async add(place: Destination, handler: AcceptHandler): Promise<void> {
    if (place.protocol === 'unix') {
      this.listeners.push(await listenOnPath(place.path, () => this.io.listen(place, handler)));
      return;
    }
    let { port } = place;
    for (const [index, candidate] of socketAddresses(place).entries()) {
      const address = { ...(candidate as IpAddress), port };
      try {
        const listener = await this.io.listen(address, handler);
        this.listeners.push(listener);
        port = listener.port;
      } catch (thrown) {
        const error = toPortmuxError(thrown);
        // A machine without IPv6 has only the one loopback.
        if (index === 0 || error.code !== 'ADDRESS_UNAVAILABLE')
          throw explainListenError(error, address, this.from.side);
      }
    }
  }

  close(): void {
    for (const listener of this.listeners.splice(0)) listener.close();
  }
}

/** Each client goes to `intake`, with the destination that belongs to its port. */
export async function bindForward(io: Io, log: Log, { from, to }: ForwardSpec, intake: Intake): Promise<BoundForward> {
  const binding = new Binding(io, from);
  const onRefusal = (error: PortmuxError): void => log.warn(whileDoing('refusing new connections', error));
  for (let tries = 1; ; tries++) {
    try {
      for (let i = 0; i < from.count; i++) {
        const destination = nthDestination(to.first, i);
        await binding.add(nthDestination(from.first, i), {
          onConnection: (client) => intake(client, destination),
          onRefusal,
        });
      }
      return { from: withPort(from, binding.listeners[0]?.port ?? 0), close: () => binding.close() };
    } catch (error) {
      binding.close();
      if (!isAnyPort(from) || toPortmuxError(error).code !== 'PORT_IN_USE' || tries === ANY_PORT_TRIES) throw error;
    }
  }
}
