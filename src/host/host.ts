/**
 * The host: its guest, its forwards and its policy, wired together.
 */
import type { AbortOptions } from '../base/abort.js';
import { type ChannelOptions, planChannel } from '../channel/plan.js';
import type { ForwardInfo } from '../control/api.js';
import { type ForwardSpec, parseEndpoint, parseForward } from '../forward/endpoint.js';
import { type PolicyOptions, parsePolicy } from '../policy/options.js';
import { Outbound } from '../policy/outbound.js';
import { type Running, Service, type ServiceOptions } from '../service/service.js';
import { agentGuest } from './agent-guest.js';
import { planVm, type VmOptions } from './vm-options.js';

export interface HostOptions extends ServiceOptions, ChannelOptions, PolicyOptions, VmOptions {}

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
  const plan = planVm(options) ?? planChannel(options);
  const rules = parsePolicy({ ...options, outbound: options.outbound || 'mtu' in plan });
  const service = await Service.create('host', options);
  const outbound = new Outbound(service.sockets, rules);
  const guest =
    'mtu' in plan
      ? await (await import('./vm-guest.js')).vmGuest(service, plan, outbound)
      : agentGuest(service, plan, outbound, rules.outbound);
  const { table } = guest;
  const running = await service.start({
    attachment: guest.attachment,
    forwards: table,
    prepare: () => table.exposeAll(initial),
    dropped: () => ({ ...guest.dropped(), ...outbound.resolver.dropped }),
    stop() {
      table.removeAll();
      guest.close();
    },
  });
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
