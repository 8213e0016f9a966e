/**
 * The host: its forwards dial through the channel, and the guest's dials pass the policy.
 */
import type { AbortOptions } from '../base/abort.js';
import { type ChannelOptions, planChannel } from '../channel/address.js';
import type { ForwardInfo } from '../control/api.js';
import { type ForwardSpec, parseEndpoint, parseForward } from '../forward/endpoint.js';
import { type PolicyOptions, parsePolicy } from '../policy/options.js';
import { Outbound } from '../policy/outbound.js';
import { ReverseGrants } from '../policy/reverse-grants.js';
import { ForwardTable } from '../service/forward-table.js';
import { linkAttachment, newLink } from '../service/link-attachment.js';
import { type Crossing, ListeningForward } from '../service/listening-forward.js';
import { type Running, Service, type ServiceOptions } from '../service/service.js';
import { askToPrune, guestListens } from './agent-requests.js';
import { ReverseForward } from './reverse-forward.js';

export interface HostOptions extends ServiceOptions, ChannelOptions, PolicyOptions {}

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
  const plan = planChannel(options);
  const rules = parsePolicy(options);
  const service = await Service.create('host', options);
  const link = newLink(service, 'host');
  const grants = new ReverseGrants();
  const outbound = new Outbound(service.sockets, rules);
  const toHost = service.intake(service.sockets, 'host');
  const toOutside = service.outboundIntake(outbound);
  const toGuest: Crossing = {
    io: service.io,
    log: service.log,
    intake: service.intake(link, 'guest'),
    serverListens: async (destination, signal) => guestListens(await link.whenUp(signal), destination),
  };
  const table = new ForwardTable(service, (owner, spec, request) =>
    spec.from.side === 'host'
      ? new ListeningForward(owner, spec, request, toGuest)
      : new ReverseForward(owner, spec, request, { service, link, grants }),
  );
  const reverseForwards = (): ReverseForward[] => table.list().filter((forward) => forward instanceof ReverseForward);
  const running = await service.start({
    attachment: linkAttachment(link, plan, {
      intake: (stream, destination) => (grants.allows(destination) ? toHost : toOutside)(stream, destination),
      onUp(mux) {
        if (rules.outbound) mux.notify('network', { search: outbound.resolver.resolvConf().search });
        for (const forward of reverseForwards()) void forward.onUp(mux);
        void askToPrune(mux);
      },
      onDown() {
        for (const forward of reverseForwards()) forward.onDown();
      },
    }),
    forwards: table,
    prepare: () => table.exposeAll(initial),
    dropped: () => ({ ...outbound.resolver.dropped }),
    stop: () => table.removeAll(),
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
