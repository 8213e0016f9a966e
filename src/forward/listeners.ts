/**
 * The listening sockets of one forward. They are bound all together or not at all.
 */
import { type Destination, formatDestination, type IpAddress, socketAddresses } from '../base/destination.js';
import { PortmuxError, toPortmuxError, whileDoing } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Intake } from '../flow/dialer.js';
import type { AcceptHandler, Io, Listener } from '../io/io.js';
import { listenOnPath } from '../io/socket-file.js';
import { describeHolder } from '../io/socket-table.js';
import { type Endpoint, type ForwardSpec, isAnyPort, nthDestination, withPort } from './endpoint.js';

/** A port that is free in IPv4 is seldom taken in IPv6. */
const ANY_PORT_TRIES = 16;
const FIRST_UNPRIVILEGED_PORT = 1024;

export interface BoundForward {
  /** With the port that was really bound. */
  readonly from: Endpoint;
  close(): void;
}

function explain(error: PortmuxError, address: IpAddress, { side }: Endpoint): PortmuxError {
  const attempt = `cannot listen on ${formatDestination(address)}${side === 'guest' ? ' in the guest' : ''}`;
  switch (error.code) {
    case 'PORT_IN_USE':
      return new PortmuxError(
        error.code,
        `${attempt}: in use by ${describeHolder(address) ?? 'another process'}`,
        `Choose another port, or use ${side}:0 for any free one.`,
      );
    case 'PERMISSION_DENIED':
      return address.port >= FIRST_UNPRIVILEGED_PORT
        ? whileDoing(attempt, error)
        : new PortmuxError(
            error.code,
            `${attempt}: permission denied, since ports below ${FIRST_UNPRIVILEGED_PORT} are privileged`,
            `Choose a higher port, or on Linux: sudo sysctl net.ipv4.ip_unprivileged_port_start=${address.port}`,
          );
    case 'ADDRESS_UNAVAILABLE':
      return new PortmuxError(
        error.code,
        `${attempt}: the ${side} has no such address`,
        'Give one of its addresses, 0.0.0.0 for all of them, or none for loopback.',
      );
    default:
      return whileDoing(attempt, error);
  }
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
        if (index === 0 || error.code !== 'ADDRESS_UNAVAILABLE') throw explain(error, address, this.from);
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
