/**
 * A forward that listens in the guest. The host owns it, and asks each new channel's agent to listen.
 */
import { abortable, sleep, withDeadline } from '../base/abort.js';
import { toPortmuxError, whileDoing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { formatEndpoint } from '../forward/endpoint.js';
import { isListening } from '../forward/probe.js';
import type { Mux } from '../mux/mux.js';
import { askToListen, askToUnlisten } from './agent-requests.js';
import { HostForward } from './forward.js';

export class ReverseForward extends HostForward {
  /** The channel whose agent listens for it. */
  private servedBy: Mux | undefined = undefined;
  private opened = false;
  private revoke: (() => void) | undefined = undefined;

  serverListens(signal: AbortSignal): Promise<boolean> {
    return abortable(isListening(this.context.service.sockets, this.spec.to.first), signal);
  }

  async open(signal: AbortSignal): Promise<void> {
    const { service, policy } = this.context;
    const { link } = service;
    // Allowed first: the guest's first client may come before the agent's answer does.
    this.revoke = policy.allow(this.spec.to.first, this.spec.to.count);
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
  override async onUp(mux: Mux): Promise<void> {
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

  override onDown(): void {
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
      if (!this.context.isTaken(from)) await askToUnlisten(mux, from);
      return;
    }
    this.spec = { ...this.spec, from };
    this.servedBy = mux;
    this.state = 'active';
    this.error = undefined;
  }
}
