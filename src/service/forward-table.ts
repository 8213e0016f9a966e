/**
 * The forwards of a host or of `run`, by the endpoint that they listen on. A forward has its place from the moment it is asked
 * for, so two requests for one endpoint cannot both wait for it.
 */
import { abortable, sleep, throwIfAborted, withSignals } from '../base/abort.js';
import { PortmuxError, whileDoing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { printable } from '../base/untrusted.js';
import type { ExposeRequest, ForwardInfo } from '../control/api.js';
import { type Endpoint, type ForwardSpec, formatEndpoint, isAnyPort, withProtocol } from '../forward/endpoint.js';
import { socketPathError } from '../io/socket-file.js';
import type { ForwardOwner, ManagedForward } from './managed-forward.js';
import type { Service } from './service.js';

function describe(forward: ManagedForward): string {
  const { from, to } = forward.info();
  return printable(`${from} -> ${to}`);
}

/** Linux allows more than other systems do, and a guest may be Linux whatever the host is. */
const LINUX_PATH_BYTES = 107;

/** Without this, the forward would be reported as working and then fail each of its clients. */
function checkDiallable(to: Endpoint): void {
  const { side, first } = to;
  if (first.protocol !== 'unix' || (side === 'guest' && Buffer.byteLength(first.path) <= LINUX_PATH_BYTES)) return;
  const unfit = socketPathError(first.path);
  if (unfit) throw whileDoing(printable(`cannot forward to ${formatEndpoint(to)}`), unfit);
}

export type ForwardMaker = (owner: ForwardOwner, spec: ForwardSpec, request: ExposeRequest) => ManagedForward;

export class ForwardTable {
  private readonly forwards = new Set<ManagedForward>();
  /** Leaves out those that wait for any free port. */
  private readonly byEndpoint = new Map<string, ManagedForward>();
  private readonly opening = new Map<ManagedForward, Promise<void>>();
  private readonly service: Service;
  private readonly owner: ForwardOwner;

  private readonly make: ForwardMaker;

  constructor(service: Service, make: ForwardMaker) {
    this.service = service;
    this.make = make;
    this.owner = {
      isTaken: (from) => this.find(from) !== undefined,
      onRemove: (forward) => {
        this.forwards.delete(forward);
        if (this.find(forward.spec.from) === forward) this.byEndpoint.delete(formatEndpoint(forward.spec.from));
        if (!this.opening.has(forward) && !service.signal.aborted) service.log.info(`removed ${describe(forward)}`);
      },
    };
  }

  list(): ManagedForward[] {
    return [...this.forwards];
  }

  /** Asking again for a forward that is there is no error, unless either request holds it. */
  async expose(spec: ForwardSpec, request: ExposeRequest): Promise<ManagedForward> {
    throwIfAborted(this.service.signal);
    checkDiallable(spec.to);
    const present = this.find(spec.from);
    if (present) {
      if (present.held || request.held || formatEndpoint(present.spec.to) !== formatEndpoint(spec.to))
        throw this.takenError(present);
      await abortable(this.opening.get(present) ?? Promise.resolve(), request.signal);
      return present;
    }
    const forward = this.make(this.owner, spec, request);
    this.forwards.add(forward);
    this.index(forward);
    const opened = withSignals([forward.signal, request.signal], (signal) => this.open(forward, request, signal));
    this.opening.set(forward, opened);
    try {
      await opened;
    } catch (error) {
      void forward.remove();
      throw error;
    } finally {
      this.opening.delete(forward);
    }
    this.service.log.info(`forwarding ${describe(forward)}`);
    return forward;
  }

  async exposeAll(specs: readonly ForwardSpec[]): Promise<void> {
    for (const spec of specs) await this.expose(spec, {});
  }

  /** `/udp` may be left out, as it may when the forward is made. */
  async unexpose(from: Endpoint): Promise<ForwardInfo> {
    const forward = this.find(from) ?? (from.mayBeUdp ? this.find(withProtocol(from, 'udp')) : undefined);
    if (!forward) {
      throw new PortmuxError(
        'NO_FORWARD',
        printable(`there is no forward from ${formatEndpoint(from)}`),
        '`portmux ls` lists them.',
      );
    }
    const info = forward.info();
    await forward.remove(new PortmuxError('ABORTED', `${describe(forward)} was removed before it opened`));
    return info;
  }

  removeAll(): void {
    for (const forward of this.forwards) void forward.remove(this.service.signal.reason);
  }

  private find(from: Endpoint): ManagedForward | undefined {
    return this.byEndpoint.get(formatEndpoint(from));
  }

  private index(forward: ManagedForward): void {
    const { from } = forward.spec;
    const present = this.find(from);
    // Any free port can turn out to be one that another forward is waiting to open.
    if (present && present !== forward) throw this.takenError(present);
    if (!isAnyPort(from)) this.byEndpoint.set(formatEndpoint(from), forward);
  }

  private async open(forward: ManagedForward, { wait }: ExposeRequest, signal: AbortSignal): Promise<void> {
    while (wait && !(await forward.serverListens(signal))) await sleep(LIMITS.waitPollMs, signal);
    throwIfAborted(signal);
    await forward.open(signal);
    throwIfAborted(signal);
    this.index(forward);
  }

  private takenError(present: ManagedForward): PortmuxError {
    const { from } = present.spec;
    const text = printable(formatEndpoint(from));
    return new PortmuxError(
      from.first.protocol === 'unix' ? 'PATH_IN_USE' : 'PORT_IN_USE',
      `cannot listen on ${text}: in use by the forward ${describe(present)}`,
      `Choose another, or remove that one with \`portmux unexpose ${text}\`.`,
    );
  }
}
