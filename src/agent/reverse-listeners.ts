/**
 * The guest's end of the reverse forwards.
 *
 * When the channel ends they stay open for a while, so that their clients wait for the host as the host's clients
 * wait for the agent. Those that the next channel does not ask for again are closed.
 */
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { ForwardEntry } from '../control/api.js';
import type { Intake } from '../flow/dialer.js';
import { type Endpoint, type ForwardSpec, formatEndpoint } from '../forward/endpoint.js';
import { bindForward } from '../forward/listeners.js';
import type { Service } from '../service/service.js';

interface Entry extends ForwardEntry {
  /** Whether the present channel has asked for it. */
  wanted: boolean;
  close(): void;
}

export class ReverseListeners {
  private readonly entries = new Map<string, Entry>();
  private readonly service: Service;
  private readonly toHost: Intake;
  /** Changes are made one at a time, in the order in which they were asked for. */
  private lastChange: Promise<unknown> = Promise.resolve();
  private expiry: NodeJS.Timeout | undefined;

  constructor(service: Service) {
    this.service = service;
    this.toHost = service.intake(service.link, 'host');
  }

  list(): ForwardEntry[] {
    return [...this.entries.values()];
  }

  /** Resolves with the endpoint that was really bound. */
  listen(spec: ForwardSpec): Promise<Endpoint> {
    return this.change(async () => {
      const present = this.entries.get(formatEndpoint(spec.from));
      if (present && formatEndpoint(present.spec.to) === formatEndpoint(spec.to)) {
        present.wanted = true;
        return spec.from;
      }
      this.remove(formatEndpoint(spec.from));
      const { io, log, signal } = this.service;
      const { from, close } = await bindForward(io, log, spec, this.toHost);
      if (signal.aborted) {
        close();
        throw new PortmuxError('STOPPED', 'the agent has stopped');
      }
      const names = { from: formatEndpoint(from), to: formatEndpoint(spec.to) };
      const entry: Entry = {
        spec: { ...spec, from },
        wanted: true,
        close,
        info: () => ({ ...names, state: entry.wanted ? 'active' : 'waiting', held: false }),
      };
      this.entries.set(names.from, entry);
      return from;
    });
  }

  unlisten(from: Endpoint): Promise<void> {
    return this.change(() => this.remove(formatEndpoint(from)));
  }

  prune(): Promise<void> {
    return this.change(() => {
      for (const [key, { wanted }] of this.entries) if (!wanted) this.remove(key);
    });
  }

  onDown(): void {
    void this.change(() => {
      for (const entry of this.entries.values()) entry.wanted = false;
    });
    clearTimeout(this.expiry);
    this.expiry = setTimeout(() => this.prune(), LIMITS.channelWaitMs).unref();
  }

  closeAll(): void {
    clearTimeout(this.expiry);
    for (const key of this.entries.keys()) this.remove(key);
  }

  private remove(key: string): void {
    this.entries.get(key)?.close();
    this.entries.delete(key);
  }

  private change<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.lastChange.then(work);
    this.lastChange = result.catch(() => {});
    return result;
  }
}
