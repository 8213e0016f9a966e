/**
 * The lasting relation to the peer, across the channels that come and go. At most one of them is in use. One that can
 * be resumed stays in use while it has no transport, but takes no new streams.
 *
 * A newcomer displaces the present peer only if it has the same name and is either that very program, or has never
 * had a channel. So a restarted agent takes over from a frozen one at once, and the frozen one, once it thaws, cannot
 * take the channel back.
 */
import { setMaxListeners } from 'node:events';
import { abortable } from '../base/abort.js';
import type { Destination } from '../base/destination.js';
import { PortmuxError, toPortmuxError, whileDoing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { VERSION } from '../base/version.js';
import type { Dialer, Intake } from '../flow/dialer.js';
import type { Connection, Transport } from '../io/connection.js';
import type { Io } from '../io/io.js';
import type { Timers } from '../io/timers.js';
import { connectionOf } from '../mux/datagram-stream.js';
import { protocolError } from '../mux/decoder.js';
import { decodeHello, encodeHello, FEATURES, type Identity, newInstance, type Peer } from '../mux/hello.js';
import type { Mux } from '../mux/mux.js';
import type { Methods } from '../mux/requests.js';
import { ResumableTransport } from '../mux/resumable.js';
import { Channel } from './channel.js';
import type { Dialogue } from './dialogue.js';
import { agreedSeconds, channelKey, exchangeClaim, exchangeHello, exchangePosition, newNonce } from './greeting.js';
import { type Arrival, type Outcome, startOpener } from './openers.js';
import { PendingHandshakes } from './pending.js';
import type { ChannelPlan } from './plan.js';
import { dialOn, WaitingDial } from './waiting-dial.js';

export type Role = 'host' | 'agent';

export const DEFAULT_GUEST_NAME = 'guest';

/** A peer that has not refused a channel by then has accepted it. */
const REFUSAL_WAIT_MS = 2_000;

export interface LinkOptions {
  readonly role: Role;
  readonly name?: string | undefined;
  readonly plan: ChannelPlan;
  readonly io: Io;
  readonly log: Log;
  readonly timers: Timers;
}

export interface LinkUser {
  /** Takes the streams that the peer dials. */
  readonly intake: Intake;
  readonly methods?: Methods;
  /** These two are for a new channel and its end. A break that is resumed shows in neither. */
  onUp(mux: Mux): void;
  onDown(error: PortmuxError): void;
}

interface ResumeTerms {
  readonly key: string;
  readonly seconds: number;
}

interface Resumption extends ResumeTerms {
  readonly transport: ResumableTransport;
  /** Only the latest try may go on. */
  tries: number;
}

interface Present {
  readonly channel: Channel;
  readonly resumption: Resumption | undefined;
}

/** Resolves when the transport that the handshake was made on has closed. */
type Served = { readonly ended: Promise<PortmuxError> } | { readonly serialLine: Dialogue };

export class Link implements Dialer {
  /** Called when a channel can next be dialled on. Each removes itself. */
  readonly waiters = new Set<(mux: Mux) => void>();
  readonly options: LinkOptions;
  private readonly instance = newInstance();
  private present: Present | undefined = undefined;
  private returning = false;
  /** The peer ended the last channel because it has another. */
  private turnedAway = false;
  private readonly stopping = new AbortController();
  private readonly channels = new Set<Channel>();
  private readonly handshakes = new PendingHandshakes();

  constructor(options: LinkOptions) {
    this.options = options;
    // Each pending handshake listens, and those have a limit of their own.
    setMaxListeners(0, this.stopping.signal);
  }

  /** The channel in use. */
  get mux(): Mux | undefined {
    return this.present?.channel.mux;
  }

  get isUp(): boolean {
    return this.present !== undefined && this.present.resumption?.transport.isCarried !== false;
  }

  /** How long the flows of the channel in use would outlive a break. */
  get resumeSeconds(): number {
    return this.present?.resumption?.seconds ?? 0;
  }

  /** Resolves once a listening socket is bound. `finished` resolves when the link is over and has cleaned up. */
  async start(user: LinkUser): Promise<{ finished: Promise<PortmuxError | undefined> }> {
    const { io, log, role, plan } = this.options;
    const serve = (arrival: Arrival): Promise<Outcome> => this.serve(user, arrival);
    const opener = await startOpener({ io, log, serve, signal: this.stopping.signal }, plan, role === 'agent');
    return { finished: opener.finished.finally(() => Promise.all([...this.channels].map(({ closed }) => closed))) };
  }

  stop(error: PortmuxError): void {
    this.stopping.abort(error);
    for (const { mux } of this.channels) mux.close(error);
  }

  dial(destination: Destination): Connection {
    return this.isUp ? dialOn(this.mux as Mux, destination) : new WaitingDial(this, destination);
  }

  /** Resolves with the channel in use once it is up, or with the next one. */
  async whenUp(signal: AbortSignal): Promise<Mux> {
    if (this.isUp) return this.mux as Mux;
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

  private async serve(user: LinkUser, arrival: Arrival): Promise<Outcome> {
    try {
      const served = await this.handshakes.run(
        arrival.source,
        arrival.handshakeMs,
        this.stopping.signal,
        async (signal) => this.greet(user, await arrival.open(signal), arrival),
      );
      return 'serialLine' in served ? served : { metPeer: true, error: await served.ended };
    } catch (error) {
      return { metPeer: false, error: toPortmuxError(error) };
    }
  }

  private async greet(user: LinkUser, dialogue: Dialogue, { countsDown, maySwitch = false }: Arrival): Promise<Served> {
    const { role, name, plan } = this.options;
    const identity: Identity = {
      countsDown,
      instance: this.instance,
      role,
      name,
      version: VERSION,
      returning: this.returning,
    };
    const offer = plan.resume && { ...plan.resume, nonce: newNonce() };
    const hello = await exchangeHello(dialogue, encodeHello(identity, FEATURES, offer), maySwitch);
    if (!hello) return { serialLine: dialogue };
    const peer = decodeHello(hello, FEATURES);
    const seconds = agreedSeconds(offer, peer.resume);
    if (!offer || !peer.resume || seconds === 0) return { ended: this.begin(user, dialogue.release(), identity, peer) };

    const old = this.mux?.peer?.identity?.instance === peer.identity?.instance ? this.present : undefined;
    if (await exchangeClaim(dialogue, old?.resumption?.key, offer, peer.resume))
      return this.resume(old as Present, dialogue);
    return {
      ended: this.begin(user, dialogue.release(), identity, peer, { key: channelKey(offer, peer.resume), seconds }),
    };
  }

  /** Resolves when the carrier has closed. */
  private begin(
    user: LinkUser,
    carrier: Transport,
    identity: Identity,
    peer: Peer,
    terms?: ResumeTerms,
  ): Promise<PortmuxError> {
    const objection = this.objection(peer);
    const resumption: Resumption | undefined =
      terms && !objection
        ? { ...terms, tries: 0, transport: new ResumableTransport((error) => this.onBreak(channel, error)) }
        : undefined;
    const channel: Channel = new Channel(
      resumption?.transport ?? carrier,
      { identity, methods: user.methods, resumable: resumption?.transport, timers: this.options.timers },
      {
        onReady: () => {},
        onStream: (stream) => user.intake(connectionOf(stream), stream.destination),
        onEnd: (error) => this.onEnd(user, channel.mux, error),
      },
    );
    const { mux } = channel;
    this.channels.add(channel);
    const closed = channel.closed.finally(() => this.channels.delete(channel));
    mux.meet(peer);
    if (objection) mux.close(objection);
    else this.admit({ channel, resumption }, peer);
    mux.listen();
    const ended = resumption
      ? new Promise<PortmuxError>((resolve) =>
          resumption.transport.attach(carrier, 0, (error) => resolve(mux.error ?? error)),
        )
      : closed;
    if (this.mux === mux) user.onUp(mux);
    this.wake(mux);
    return ended;
  }

  private admit(newcomer: Present, peer: Peer): void {
    const mayBeRefused = this.turnedAway && !this.present;
    this.mux?.close(
      this.isUp
        ? new PortmuxError('PEER_REPLACED', 'a newer peer of the same name has taken over')
        : new PortmuxError('CHANNEL_CLOSED', 'the peer cannot resume it: it was restarted, or had given up'),
    );
    this.present = newcomer;
    this.returning = true;
    this.turnedAway = false;
    this.announce(newcomer.channel.mux, peer, mayBeRefused);
  }

  private async resume(old: Present, dialogue: Dialogue): Promise<Served> {
    const { channel } = old;
    const resumption = old.resumption as Resumption;
    const { transport } = resumption;
    const attempt = ++resumption.tries;
    transport.detach(new PortmuxError('CHANNEL_CLOSED', 'the peer has connected anew'));
    const position = await exchangePosition(dialogue, transport.received);
    if (this.present !== old || resumption.tries !== attempt)
      throw new PortmuxError('CHANNEL_CLOSED', 'the channel has gone on without it');
    if (!transport.mayContinueFrom(position)) {
      const error = protocolError(`a resume from byte ${position}, which it cannot have got to`);
      channel.mux.close(error);
      throw error;
    }
    const carrier = dialogue.release();
    this.options.log.info('the channel is resumed');
    channel.keepAlive();
    const ended = new Promise<PortmuxError>((resolve) =>
      transport.attach(carrier, position, (error) => resolve(channel.mux.error ?? error)),
    );
    this.wake(channel.mux);
    return { ended };
  }

  private onBreak(channel: Channel, error: PortmuxError): void {
    const seconds = this.resumeSeconds;
    this.options.log.info(`the channel is broken: ${error.message}; its flows wait for up to ${seconds} s`);
    channel.awaitResume(seconds, error);
  }

  private wake(mux: Mux): void {
    for (const waiter of this.waiters) if (this.isUp && this.mux === mux) waiter(mux);
  }

  private objection({ identity }: Peer): PortmuxError | undefined {
    if (identity?.role === this.options.role) {
      const hint = 'Run `portmux host` at one end of the channel, and `portmux agent` at the other.';
      return new PortmuxError('BAD_HANDSHAKE', `both ends of the channel are ${identity.role}s`, hint);
    }
    const { mux, isUp } = this;
    if (!mux || (!isUp && mux.streamCount === 0)) return undefined;
    const present = mux.peer?.identity;
    const sameName = (present?.name ?? DEFAULT_GUEST_NAME) === (identity?.name ?? DEFAULT_GUEST_NAME);
    if (sameName && (!identity?.returning || identity.instance === present?.instance)) return undefined;
    return new PortmuxError('PEER_BUSY', `the channel is in use by ${this.describe(present)}`, 'Stop one of the two.');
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
    const { log } = this.options;
    const wasInUse = mux === this.mux;
    if (wasInUse) {
      this.present = undefined;
      this.turnedAway = error.code === 'PEER_BUSY' || error.code === 'PEER_REPLACED';
      user.onDown(error);
    }
    if (this.stopping.signal.aborted) return;
    if (error.code === 'STOPPED') log.info(error.message);
    else log.warn(whileDoing(wasInUse ? 'the channel has ended' : 'refused a channel', error));
  }

  private describe(identity: Identity | undefined): string {
    if (!identity) return 'vpnkit';
    return this.options.role === 'agent' ? 'a host' : `agent "${identity.name ?? DEFAULT_GUEST_NAME}"`;
  }
}
