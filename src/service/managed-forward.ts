/**
 * One forward, from the request to its removal.
 */
import { errorFields, type PortmuxError } from '../base/errors.js';
import type { ExposedForward, ExposeRequest, ForwardInfo } from '../control/api.js';
import { type Endpoint, type ForwardSpec, formatEndpoint } from '../forward/endpoint.js';

/** What a forward needs of its table. */
export interface ForwardOwner {
  isTaken(from: Endpoint): boolean;
  onRemove(forward: ManagedForward): void;
}

export abstract class ManagedForward implements ExposedForward {
  /** Gets the real port when the forward opens. */
  spec: ForwardSpec;
  readonly annotation: string | undefined;
  readonly held: boolean;
  readonly removed: Promise<void>;
  protected readonly owner: ForwardOwner;
  protected state: ForwardInfo['state'] = 'waiting';
  protected error: PortmuxError | undefined = undefined;
  private readonly removal = new AbortController();
  private settleRemoved: (released: Promise<void>) => void = () => {};

  constructor(owner: ForwardOwner, spec: ForwardSpec, { annotation, held = false }: ExposeRequest) {
    this.spec = spec;
    this.annotation = annotation;
    this.held = held;
    this.owner = owner;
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
      this.owner.onRemove(this);
      this.settleRemoved(this.release());
    }
    return this.removed;
  }
}
