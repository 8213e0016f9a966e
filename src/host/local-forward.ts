/**
 * A forward that listens on the host. It does not depend on the channel: its clients wait for one.
 */
import { abortable } from '../base/abort.js';
import { type BoundForward, bindForward } from '../forward/listeners.js';
import { guestListens } from './agent-requests.js';
import { HostForward } from './forward.js';

export class LocalForward extends HostForward {
  private bound: BoundForward | undefined = undefined;

  async serverListens(signal: AbortSignal): Promise<boolean> {
    return abortable(guestListens(await this.context.service.link.whenUp(signal), this.spec.to.first), signal);
  }

  async open(): Promise<void> {
    const { service, toGuest } = this.context;
    this.bound = await bindForward(service.io, service.log, this.spec, toGuest);
    this.spec = { ...this.spec, from: this.bound.from };
    this.state = 'active';
    if (this.signal.aborted) this.bound.close();
  }

  protected async release(): Promise<void> {
    this.bound?.close();
  }
}
