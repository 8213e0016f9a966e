/**
 * A forward that listens in the guest. The host owns it, and asks each new channel's agent to listen.
 */
import { abortable, sleep, withDeadline } from '../base/abort.js';
import { toPortmuxError, whileDoing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Link } from '../channel/link.js';
import type { ExposeRequest } from '../control/api.js';
import { type ForwardSpec, formatEndpoint } from '../forward/endpoint.js';
import { isListening } from '../forward/probe.js';
import type { Mux } from '../mux/mux.js';
import type { ReverseGrants } from '../policy/reverse-grants.js';
import { type ForwardOwner, ManagedForward } from '../service/managed-forward.js';
import type { Service } from '../service/service.js';
import { askToListen, askToUnlisten } from './agent-requests.js';

export interface ReverseContext {
  readonly service: Service;
  readonly link: Link;
  readonly grants: ReverseGrants;
}

export class ReverseForward extends ManagedForward {
  /** The channel whose agent listens for it. */
  private servedBy: Mux | undefined = undefined;
  private opened = false;
  private revoke: (() => void) | undefined = undefined;
  private readonly context: ReverseContext;

  constructor(owner: ForwardOwner, spec: ForwardSpec, request: ExposeRequest, context: ReverseContext) {
    super(owner, spec, request);
    this.context = context;
  }

  serverListens(signal: AbortSignal): Promise<boolean> {
    return abortable(isListening(this.context.service.sockets, this.spec.to.first), signal);
  }

  async open(signal: AbortSignal): Promise<void> {
    const { link, grants } = this.context;
    // Allowed first: the guest's first client may come before the agent's answer does.
    this.revoke = grants.allow(this.spec.to.first, this.spec.to.count);
    const mux = await withDeadline(
      LIMITS.channelWaitMs,
      () => link.absenceError(),
      signal,
      (either) => link.whenUp(either),
    );
    await abortable(this.listenOn(mux), signal);
    this.opened = true;
    if (link.mux !== mux) this.onDown();
    if (link.mux && link.mux !== mux) this.onUp(link.mux);
  }

  /** Sends its first request before it returns, and keeps trying for as long as the channel lasts. */
  async onUp(mux: Mux): Promise<void> {
    while (this.opened && !mux.error && !this.signal.aborted) {
      try {
        await this.listenOn(mux);
        return;
      } catch (thrown) {
        if (mux.error) return;
        this.state = 'failed';
        this.error = toPortmuxError(thrown);
        this.context.service.log.warn(whileDoing(`cannot restore ${formatEndpoint(this.spec.from)}`, this.error));
        if (this.error.code === 'UNSUPPORTED') return;
      }
      await sleep(LIMITS.reverseRetryMs, this.signal).catch(() => {});
    }
  }

  onDown(): void {
    this.state = 'waiting';
    this.servedBy = this.error = undefined;
  }

  protected async release(): Promise<void> {
    this.revoke?.();
    if (this.servedBy) await askToUnlisten(this.servedBy, this.spec.from);
  }

  private async listenOn(mux: Mux): Promise<void> {
    const from = await askToListen(mux, this.spec);
    if (this.signal.aborted) {
      // Unless a newer forward has the endpoint by now, and so the listener.
      if (!this.owner.isTaken(from)) await askToUnlisten(mux, from);
      return;
    }
    this.spec = { ...this.spec, from };
    this.servedBy = mux;
    this.state = 'active';
    this.error = undefined;
  }
}
