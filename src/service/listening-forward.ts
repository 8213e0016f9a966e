/**
 * A forward whose listening sockets are this process's own. It does not depend on a channel: its clients wait for one.
 */
import { abortable } from '../base/abort.js';
import type { Destination } from '../base/destination.js';
import type { Log } from '../base/log.js';
import type { ExposeRequest } from '../control/api.js';
import type { Intake } from '../flow/dialer.js';
import type { ForwardSpec } from '../forward/endpoint.js';
import { type BoundForward, bindForward } from '../forward/listeners.js';
import type { Io } from '../io/io.js';
import { type ForwardOwner, ManagedForward } from './managed-forward.js';

/** The way from one side to the other. */
export interface Crossing {
  /** Listens on the near side. */
  readonly io: Io;
  readonly log: Log;
  /** Dials on the far side. */
  readonly intake: Intake;
  serverListens(destination: Destination, signal: AbortSignal): Promise<boolean>;
}

export class ListeningForward extends ManagedForward {
  private readonly crossing: Crossing;
  private bound: BoundForward | undefined = undefined;

  constructor(owner: ForwardOwner, spec: ForwardSpec, request: ExposeRequest, crossing: Crossing) {
    super(owner, spec, request);
    this.crossing = crossing;
  }

  serverListens(signal: AbortSignal): Promise<boolean> {
    return abortable(this.crossing.serverListens(this.spec.to.first, signal), signal);
  }

  async open(): Promise<void> {
    const { io, log, intake } = this.crossing;
    this.bound = await bindForward(io, log, this.spec, intake);
    this.spec = { ...this.spec, from: this.bound.from };
    this.state = 'active';
    if (this.signal.aborted) this.bound.close();
  }

  protected async release(): Promise<void> {
    this.bound?.close();
  }
}
