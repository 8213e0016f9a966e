/**
 * What a host and an agent have in common: a back end, a flow table, a link to the peer, perhaps a control socket,
 * and one way of stopping.
 */
import { type AbortOptions, onAbort, throwIfAborted, withSignals } from '../base/abort.js';
import { formatDestination } from '../base/destination.js';
import { PortmuxError, whileDoing } from '../base/errors.js';
import { Log, type Logger } from '../base/log.js';
import { VERSION } from '../base/version.js';
import { type ChannelOptions, type ChannelPlan, describeChannel, planChannel } from '../channel/address.js';
import { Link, type LinkUser, type Role } from '../channel/link.js';
import type { Controlled, PeerInfo, Status } from '../control/api.js';
import type { Dialer, Intake } from '../flow/dialer.js';
import { FlowTable } from '../flow/flow-table.js';
import { socketDialer } from '../flow/socket-dialer.js';
import type { Side } from '../forward/endpoint.js';
import type { Io, Listener } from '../io/io.js';
import { loadIo } from '../io/load.js';
import { systemTimers, type Timers } from '../io/timers.js';
import type { MuxDump } from '../mux/dump.js';
import type { Peer } from '../mux/hello.js';

export interface ServiceOptions extends ChannelOptions, AbortOptions {
  /** Serve the control API on this path. Without it, there is no control socket. */
  control?: string | undefined;
  /** The back end. By default `$PORTMUX_IO`, or else `linux` where it loads. */
  io?: 'linux' | 'portable' | undefined;
  /** A pino logger, or anything of its shape. Without one, nothing is logged. */
  logger?: Logger | undefined;
  /** @internal */
  timers?: Timers | undefined;
}

/** A host or an agent. It runs until it is closed or its signal is aborted; over stdio, until that ends. */
export interface Running {
  status(): Status;
  /** Resolves once a peer is connected. */
  connected(options?: AbortOptions): Promise<void>;
  /** Resets all flows, closes all sockets, removes their files and ends the child process. */
  close(): Promise<void>;
  /** Resolves when it has stopped; with an error if its one channel, over stdio, has failed. It never rejects. */
  readonly closed: Promise<PortmuxError | undefined>;
}

/** Errors that tell of a flow's end, and not of a fault in the set-up. */
const ORDINARY_ENDS = new Set(['CONNECTION_RESET', 'CHANNEL_CLOSED', 'STOPPED']);

function describePeer({ identity, features }: Peer): PeerInfo {
  const info: PeerInfo = { implementation: identity ? 'portmux' : 'vpnkit', features: [...features] };
  if (identity?.name !== undefined) info.name = identity.name;
  if (identity?.version !== undefined) info.version = identity.version;
  return info;
}

/** @internal */
export interface ServiceParts extends LinkUser {
  readonly controlled: Pick<Controlled, 'list' | 'expose' | 'unexpose'>;
  /** Closes the forwards. */
  stop(): void;
}

/** @internal */
export class Service {
  readonly io: Io;
  readonly log: Log;
  readonly link: Link;
  /** Dials this machine's own sockets. */
  readonly sockets: Dialer;
  private readonly role: Role;
  private readonly options: ServiceOptions;
  private readonly plan: ChannelPlan;
  private readonly flows: FlowTable;
  private readonly stopping = new AbortController();

  private constructor(
    role: Role,
    name: string | undefined,
    options: ServiceOptions,
    plan: ChannelPlan,
    io: Io,
    log: Log,
  ) {
    const { timers = systemTimers } = options;
    this.role = role;
    this.options = options;
    this.plan = plan;
    this.io = io;
    this.log = log;
    this.sockets = socketDialer(io);
    this.flows = new FlowTable(timers);
    this.link = new Link({ role, name, io, log, timers });
  }

  static async create(role: Role, options: ServiceOptions, name?: string): Promise<Service> {
    throwIfAborted(options.signal);
    const plan = planChannel(options);
    const log = new Log(options.logger);
    return new Service(role, name, options, plan, await loadIo(log, options.io), log);
  }

  /** Aborted when the service stops. */
  get signal(): AbortSignal {
    return this.stopping.signal;
  }

  /** Makes flows to `side` through the dialer, and logs those that fail. */
  intake(dialer: Dialer, side: Side): Intake {
    return this.flows.intake(dialer, (error, destination) => {
      const target = `${side}:${formatDestination(destination)}`;
      if (ORDINARY_ENDS.has(error.code)) this.log.debug(`a flow to ${target} was reset: ${error.message}`);
      // One line for the cause, not one for each destination.
      else if (error.code === 'OUT_OF_DESCRIPTORS') this.log.warn(whileDoing(`the ${side} cannot dial`, error));
      else this.log.warn(whileDoing(`cannot reach ${target}`, error));
    });
  }

  /** Runs `prepare` before anyone can ask the control socket. If any step fails, nothing is left open. */
  async start(parts: ServiceParts, prepare?: () => Promise<void>): Promise<Running> {
    const { link, options } = this;
    let control: Listener | undefined;
    let finished: Promise<PortmuxError | undefined> | undefined;
    const stop = (): void => {
      if (this.signal.aborted) return;
      const error = new PortmuxError('STOPPED', `the ${this.role} has stopped`);
      control?.close();
      link.stop(error);
      this.stopping.abort(error);
      parts.stop();
      this.flows.resetAll(error);
    };
    const status = (): Status => this.status(parts.controlled.list().length);
    try {
      await prepare?.();
      if (options.control !== undefined) {
        const { serveControl } = await import('../control/server.js');
        control = await serveControl(
          options.control,
          { ...parts.controlled, status, dump: () => this.dump() },
          this.log,
        );
      }
      ({ finished } = await link.start(this.plan, parts));
      throwIfAborted(options.signal);
    } catch (error) {
      stop();
      await finished;
      throw error;
    }
    const closed = finished.finally(stop).finally(onAbort(options.signal, stop));
    this.log.info(`${this.role} started (${describeChannel(this.plan)}, ${this.io.name} back end)`);
    return {
      closed,
      status,
      connected: ({ signal } = {}) =>
        withSignals([this.signal, signal], async (either) => void (await link.whenUp(either))),
      async close() {
        stop();
        await closed;
      },
    };
  }

  private status(forwards: number): Status {
    const peer = this.link.mux?.peer;
    return {
      role: this.role,
      version: VERSION,
      pid: process.pid,
      io: this.io.name,
      channel: describeChannel(this.plan),
      connected: peer !== undefined,
      ...(peer && { peer: describePeer(peer) }),
      forwards,
      flows: this.flows.totals(),
    };
  }

  private dump(): MuxDump {
    return this.link.mux?.dump() ?? { events: [], streams: [] };
  }
}
