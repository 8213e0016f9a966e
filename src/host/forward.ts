/**
 * One forward of a host, from the request to its removal.
 */
import { errorFields, type PortmuxError } from '../base/errors.js';
import type { ExposedForward, ExposeRequest, ForwardInfo } from '../control/api.js';
import type { Intake } from '../flow/dialer.js';
import { type Endpoint, type ForwardSpec, formatEndpoint } from '../forward/endpoint.js';
import type { Mux } from '../mux/mux.js';
import type { GuestPolicy } from '../policy/guest-policy.js';
import type { Service } from '../service/service.js';

/** What a forward needs of its host. */
export interface ForwardContext {
  readonly service: Service;
  readonly policy: GuestPolicy;
  readonly toGuest: Intake;
  isTaken(from: Endpoint): boolean;
  onRemove(forward: HostForward): void;
}

export abstract class HostForward implements ExposedForward {
  /** Gets the real port when the forward opens. */
  spec: ForwardSpec;
  readonly annotation: string | undefined;
  readonly held: boolean;
  readonly removed: Promise<void>;
  protected readonly context: ForwardContext;
  protected state: ForwardInfo['state'] = 'waiting';
  protected error: PortmuxError | undefined = undefined;
  private readonly removal = new AbortController();
  private settleRemoved: (released: Promise<void>) => void = () => {};

  constructor(context: ForwardContext, spec: ForwardSpec, { annotation, held = false }: ExposeRequest) {
    this.spec = spec;
    this.annotation = annotation;
    this.held = held;
    this.context = context;
    this.removed = new Promise((resolve) => {
      this.settleRemoved = resolve;
    });
  }

  /** Whether `to` has a server now. For a range, its first port counts. */
  abstract serverListens(signal: AbortSignal): Promise<boolean>;
  /** Resolves when it listens. If it is removed meanwhile, it leaves nothing open. */
  abstract open(signal: AbortSignal): Promise<void>;
  /** Stops listening, if it does. Never rejects. */
  protected abstract release(): Promise<void>;

  /** Aborted when it is removed. */
  get signal(): AbortSignal {
    return this.removal.signal;
  }

  /** A new channel is in use. */
  onUp(_mux: Mux): void {}

  /** The channel has ended. */
  onDown(): void {}

  info(): ForwardInfo {
    const { spec, state, held, error } = this;
    return {
      from: formatEndpoint(spec.from),
      to: formatEndpoint(spec.to),
      state,
      held,
      ...(error && { error: errorFields(error) }),
    };
  }

  /** Flows that are open go on. The reason is what a request that still waits for the forward fails with. */
  remove(reason?: PortmuxError): Promise<void> {
    if (!this.signal.aborted) {
      this.removal.abort(reason);
      this.context.onRemove(this);
      this.settleRemoved(this.release());
    }
    return this.removed;
  }
}
