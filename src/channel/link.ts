/**
 * The lasting relation to the peer, across the channels that come and go. At most one of them is in use.
 *
 * A newcomer displaces the present peer only if it has the same name and is either that very program, or has never
 * had a channel. So a restarted agent takes over from a frozen one at once, and the frozen one, once it thaws, cannot
 * take the channel back.
 */
import { abortable } from '../base/abort.js';
import { carriesDatagrams, type Destination } from '../base/destination.js';
import { PortmuxError, toPortmuxError, whileDoing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { VERSION } from '../base/version.js';
import { DeferredConnection } from '../flow/deferred-connection.js';
import type { Dialer, Intake } from '../flow/dialer.js';
import { type Connection, FailedConnection, type Transport } from '../io/connection.js';
import type { Io } from '../io/io.js';
import type { Timers } from '../io/timers.js';
import { connectionOf } from '../mux/datagram-stream.js';
import { type Identity, newInstance, type Peer } from '../mux/hello.js';
import type { Mux } from '../mux/mux.js';
import type { Methods } from '../mux/requests.js';
import type { ChannelPlan } from './address.js';
import { Channel } from './channel.js';
import { type Outcome, startOpener } from './openers.js';

export type Role = 'host' | 'agent';

export const DEFAULT_GUEST_NAME = 'guest';

/** A peer that has not refused a channel by then has accepted it. */
const REFUSAL_WAIT_MS = 2_000;

export interface LinkOptions {
  readonly role: Role;
  readonly name?: string | undefined;
  readonly io: Io;
  readonly log: Log;
  readonly timers: Timers;
}

export interface LinkUser {
  /** Takes the streams that the peer dials. */
  readonly intake: Intake;
  readonly methods?: Methods;
  onUp(mux: Mux): void;
  onDown(error: PortmuxError): void;
}

function dialOn(mux: Mux, destination: Destination): Connection {
  try {
    return connectionOf(mux.dial(destination));
  } catch (error) {
    return new FailedConnection(toPortmuxError(error));
  }
}

/** A dial made while there is no channel. */
class WaitingDial extends DeferredConnection {
  private readonly link: Link;
  private readonly destination: Destination;
  private timer: NodeJS.Timeout | undefined = undefined;

  constructor(link: Link, destination: Destination) {
    super(carriesDatagrams(destination));
    this.link = link;
    this.destination = destination;
  }

  private readonly onUp = (mux: Mux): void => {
    this.cancel();
    this.attempt(dialOn(mux, this.destination));
  };

  protected begin(): void {
    this.timer = setTimeout(() => this.finish(this.link.absenceError()), LIMITS.channelWaitMs);
    this.link.waiters.add(this.onUp);
  }

  protected retry(error: PortmuxError): void {
    this.finish(error);
  }

  protected cancel(): void {
    clearTimeout(this.timer);
    this.link.waiters.delete(this.onUp);
  }
}

export class Link implements Dialer {
  /** The channel in use. */
  mux: Mux | undefined = undefined;
  /** Called when the next channel comes up. Each removes itself. */
  readonly waiters = new Set<(mux: Mux) => void>();
  private readonly options: LinkOptions;
  private readonly instance = newInstance();
  private returning = false;
  /** The peer ended the last channel because it has another. */
  private turnedAway = false;
  private readonly stopping = new AbortController();
  private readonly channels = new Set<Channel>();
  private readonly greeting = new Set<Mux>();

  constructor(options: LinkOptions) {
    this.options = options;
  }

  /** Resolves once a listening socket is bound. `finished` resolves when the link is over and has cleaned up. */
  async start(plan: ChannelPlan, user: LinkUser): Promise<{ finished: Promise<PortmuxError | undefined> }> {
    const { io, log, role } = this.options;
    const serve = (transport: Transport, countsDown: boolean, handshakeMs: number | undefined): Promise<Outcome> =>
      this.serve(user, transport, countsDown, handshakeMs);
    const opener = await startOpener({ io, log, serve, signal: this.stopping.signal }, plan, role === 'agent');
    return { finished: opener.finished.finally(() => Promise.all([...this.channels].map(({ closed }) => closed))) };
  }

  stop(error: PortmuxError): void {
    this.stopping.abort(error);
    for (const { mux } of this.channels) mux.close(error);
  }

  dial(destination: Destination): Connection {
    return this.mux ? dialOn(this.mux, destination) : new WaitingDial(this, destination);
  }

  /** Resolves with the channel in use, or with the next one. */
  async whenUp(signal: AbortSignal): Promise<Mux> {
    if (this.mux) return this.mux;
    let waiter = (_mux: Mux): void => {};
    const up = new Promise<Mux>((resolve) => {
      waiter = resolve;
      this.waiters.add(waiter);
    });
    return abortable(up, signal).finally(() => this.waiters.delete(waiter));
  }

  absenceError(): PortmuxError {
    const within = `within ${LIMITS.channelWaitMs / 1000} s`;
    return this.options.role === 'host'
      ? new PortmuxError('NO_AGENT', `no agent has connected ${within}`, 'Start `portmux agent` in the guest.')
      : new PortmuxError('NO_HOST', `no host has connected ${within}`, 'Start `portmux host`.');
  }

  private async serve(
    user: LinkUser,
    transport: Transport,
    countsDown: boolean,
    handshakeMs: number | undefined,
  ): Promise<Outcome> {
    const { role, name, timers } = this.options;
    const identity: Identity = {
      countsDown,
      instance: this.instance,
      role,
      name,
      version: VERSION,
      returning: this.returning,
    };
    const channel = new Channel(
      transport,
      { identity, methods: user.methods, handshakeMs, timers },
      {
        onReady: (peer) => this.onReady(user, mux, peer),
        onStream: (stream) => user.intake(connectionOf(stream), stream.destination),
        onEnd: (error) => this.onEnd(user, mux, error),
      },
    );
    const mux: Mux = channel.mux;
    this.channels.add(channel);
    this.greeting.add(mux);
    if (this.greeting.size > LIMITS.pendingHandshakes) {
      const [oldest] = this.greeting;
      oldest?.close(new PortmuxError('LIMIT_REACHED', 'too many connections have not sent their handshake'));
    }
    mux.start();
    const error = await channel.closed;
    this.channels.delete(channel);
    return { error, metPeer: mux.peer !== undefined };
  }

  private objection({ identity }: Peer): PortmuxError | undefined {
    if (identity?.role === this.options.role) {
      const hint = 'Run `portmux host` at one end of the channel, and `portmux agent` at the other.';
      return new PortmuxError('BAD_HANDSHAKE', `both ends of the channel are ${identity.role}s`, hint);
    }
    if (!this.mux) return undefined;
    const present = this.mux.peer?.identity;
    const sameName = (present?.name ?? DEFAULT_GUEST_NAME) === (identity?.name ?? DEFAULT_GUEST_NAME);
    if (sameName && (!identity?.returning || identity.instance === present?.instance)) return undefined;
    return new PortmuxError('PEER_BUSY', `the channel is in use by ${this.describe(present)}`, 'Stop one of the two.');
  }

  private onReady(user: LinkUser, mux: Mux, peer: Peer): void {
    this.greeting.delete(mux);
    const objection = this.objection(peer);
    if (objection) {
      mux.close(objection);
      return;
    }
    const mayBeRefused = this.turnedAway && !this.mux;
    this.mux?.close(new PortmuxError('PEER_REPLACED', 'a newer peer of the same name has taken over'));
    this.mux = mux;
    this.returning = true;
    this.turnedAway = false;
    this.announce(mux, peer, mayBeRefused);
    user.onUp(mux);
    for (const waiter of this.waiters) if (this.mux === mux) waiter(mux);
  }

  /** A busy peer refuses only after the handshake, so each new try would otherwise be logged as a success. */
  private announce(mux: Mux, { identity }: Peer, mayBeRefused: boolean): void {
    const say = (): void => {
      if (this.mux === mux) this.options.log.info(`connected to ${this.describe(identity)}`);
    };
    if (mayBeRefused) setTimeout(say, REFUSAL_WAIT_MS).unref();
    else say();
  }

  private onEnd(user: LinkUser, mux: Mux, error: PortmuxError): void {
    this.greeting.delete(mux);
    const { log } = this.options;
    const wasInUse = mux === this.mux;
    if (wasInUse) {
      this.mux = undefined;
      this.turnedAway = error.code === 'PEER_BUSY' || error.code === 'PEER_REPLACED';
      user.onDown(error);
    }
    if (!mux.peer || this.stopping.signal.aborted) return;
    if (error.code === 'STOPPED') log.info(error.message);
    else log.warn(whileDoing(wasInUse ? 'the channel has ended' : 'refused a channel', error));
  }

  private describe(identity: Identity | undefined): string {
    if (!identity) return 'vpnkit';
    return this.options.role === 'agent' ? 'a host' : `agent "${identity.name ?? DEFAULT_GUEST_NAME}"`;
  }
}
