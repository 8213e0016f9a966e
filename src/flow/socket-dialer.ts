/**
 * The dialer that opens real sockets.
 */
import {
  carriesDatagrams,
  type Destination,
  LOOPBACKS,
  type SocketAddress,
  socketAddresses,
} from '../base/destination.js';
import { isSystemError, type PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { type Connection, FailedConnection } from '../io/connection.js';
import type { Io } from '../io/io.js';
import { socketPathError } from '../io/socket-file.js';
import { DeferredConnection } from './deferred-connection.js';
import type { Dialer } from './dialer.js';

const BACKLOG_RETRY_MS = 20;

class SocketDial extends DeferredConnection {
  private readonly io: Io;
  /** The first is the one being tried. */
  private readonly addresses: SocketAddress[];
  private firstError: PortmuxError | undefined = undefined;
  private waitedMs = 0;
  private timer: NodeJS.Timeout | undefined = undefined;

  constructor(io: Io, destination: Destination, defaults: readonly string[]) {
    super(carriesDatagrams(destination));
    this.io = io;
    this.addresses = socketAddresses(destination, defaults);
  }

  protected begin(): void {
    this.attempt(this.io.connect(this.addresses[0] as SocketAddress));
  }

  protected retry(error: PortmuxError): void {
    this.cancel();
    // A Unix socket with a full backlog says EAGAIN, where TCP would have waited.
    if (isSystemError(error, 'EAGAIN') && this.waitedMs < LIMITS.backlogWaitMs) {
      this.waitedMs += BACKLOG_RETRY_MS;
      this.timer = setTimeout(() => this.begin(), BACKLOG_RETRY_MS);
      return;
    }
    // The first error is the telling one: the second may only say that there is no IPv6.
    this.firstError ??= error;
    this.addresses.shift();
    if (this.addresses.length > 0) this.begin();
    else this.finish(this.firstError);
  }

  protected override mayStillFail(): boolean {
    if (this.addresses.length === 1) return false;
    this.timer = setTimeout(() => this.settle(), LIMITS.udpFallbackMs);
    return true;
  }

  protected cancel(): void {
    clearTimeout(this.timer);
  }
}

/** `defaults` are tried, in their order, for a destination without an address. */
export function socketDialer(io: Io, defaults: readonly string[] = LOOPBACKS): Dialer {
  return {
    dial(destination: Destination): Connection {
      const unfit = destination.protocol === 'unix' ? socketPathError(destination.path) : undefined;
      return unfit ? new FailedConnection(unfit) : new SocketDial(io, destination, defaults);
    },
  };
}
