/**
 * A multiplexer with the clocks that it does not read itself: the handshake's deadline, the pings, and the patience
 * for its last frames.
 */
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Transport } from '../io/connection.js';
import type { Timers } from '../io/timers.js';
import { Mux, type MuxEvents, type MuxOptions } from '../mux/mux.js';

export interface ChannelSettings extends MuxOptions {
  /** Without one, the peer may take as long as it likes. */
  readonly handshakeMs?: number | undefined;
  readonly timers: Timers;
}

export class Channel {
  readonly mux: Mux;
  /** Resolves with why the channel ended, once its transport has closed. */
  readonly closed: Promise<PortmuxError>;
  private deadline: NodeJS.Timeout | undefined;
  private stopPings: (() => void) | undefined;

  /** Owns the transport. Nothing happens until `mux.start()`. */
  constructor(transport: Transport, settings: ChannelSettings, listener: Omit<MuxEvents, 'onReleased'>) {
    let resolve: (error: PortmuxError) => void;
    this.closed = new Promise((settle) => {
      resolve = settle;
    });
    const onReleased = (): void => {
      clearTimeout(this.deadline);
      resolve(this.mux.error as PortmuxError);
    };
    this.mux = new Mux(transport, settings, {
      onReady: (peer) => {
        clearTimeout(this.deadline);
        if (peer.features.has('ping'))
          this.stopPings = settings.timers.every(LIMITS.pingIntervalMs, () => this.mux.tick());
        listener.onReady(peer);
      },
      onStream: (stream) => listener.onStream(stream),
      onEnd: (error) => {
        this.stopPings?.();
        this.setDeadline(LIMITS.stopGraceMs, () => {
          transport.reset(error);
          onReleased();
        });
        listener.onEnd(error);
      },
      onReleased,
    });
    const { handshakeMs } = settings;
    if (handshakeMs === undefined) return;
    this.setDeadline(handshakeMs, () =>
      this.mux.close(new PortmuxError('TIMED_OUT', `the peer sent no handshake within ${handshakeMs / 1000} s`)),
    );
  }

  private setDeadline(delayMs: number, action: () => void): void {
    clearTimeout(this.deadline);
    this.deadline = setTimeout(action, delayMs);
  }
}
