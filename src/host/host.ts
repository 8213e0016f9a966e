/**
 * The host: its forwards dial through the channel, and the guest's dials pass the policy.
 */
import type { AbortOptions } from '../base/abort.js';
import type { ForwardInfo } from '../control/api.js';
import { type ForwardSpec, parseEndpoint, parseForward } from '../forward/endpoint.js';
import { GuestPolicy } from '../policy/guest-policy.js';
import { type Running, Service, type ServiceOptions } from '../service/service.js';
import { ForwardTable } from './forward-table.js';

export type HostOptions = ServiceOptions;

export interface ExposeOptions extends AbortOptions {
  /** Open the port only once a server listens at `to`. */
  wait?: boolean | undefined;
}

export interface Forward {
  /** With the real port, as in `host:8080`. */
  readonly from: string;
  readonly to: string;
  /** The first port that it listens on. Undefined for a Unix socket. */
  readonly port: number | undefined;
  /** Frees the port. TCP and Unix connections that are open go on. */
  close(): Promise<void>;
}

export interface Host extends Running {
  /**
   * Adds a forward, as in `expose('host:8080', 'guest:80')`, and resolves when it works. The signal cancels the wait
   * for that; it does not remove a forward that has opened.
   */
  expose(from: string, to: string, options?: ExposeOptions): Promise<Forward>;
  unexpose(from: string): Promise<void>;
  forwards(): ForwardInfo[];
}

/**
 * The initial forwards listen before the control socket does, so whoever finds the socket finds them too.
 * @internal
 */
export async function startHostWith(options: HostOptions, initial: readonly ForwardSpec[]): Promise<Host> {
  const service = await Service.create('host', options);
  const policy = new GuestPolicy();
  const table = new ForwardTable(service, policy);
  const running = await service.start(
    {
      intake: service.intake(policy.guard(service.sockets), 'host'),
      onUp: (mux) => table.onUp(mux),
      onDown: () => table.onDown(),
      stop: () => table.removeAll(),
      controlled: {
        list: () => table.list(),
        expose: (spec, request) => table.expose(spec, request),
        unexpose: (from) => table.unexpose(from),
      },
    },
    async () => {
      for (const spec of initial) await table.expose(spec, {});
    },
  );
  return {
    ...running,
    async expose(from, to, { wait, signal } = {}) {
      const forward = await table.expose(parseForward(from, to), { wait, signal });
      const { first } = forward.spec.from;
      const info = forward.info();
      return {
        from: info.from,
        to: info.to,
        port: first.protocol === 'unix' ? undefined : first.port,
        close: () => forward.remove(),
      };
    },
    async unexpose(from) {
      await table.unexpose(parseEndpoint(from));
    },
    forwards: () => table.list().map((forward) => forward.info()),
  };
}

/** Resolves once its sockets are open. The agent may come before or after. */
export function startHost(options: HostOptions): Promise<Host> {
  return startHostWith(options, []);
}
