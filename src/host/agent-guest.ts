/**
 * A guest with an agent: forwards dial through the channel, and the guest's own dials pass the policy.
 */
import type { ChannelPlan } from '../channel/plan.js';
import type { Outbound } from '../policy/outbound.js';
import { ReverseGrants } from '../policy/reverse-grants.js';
import { ForwardTable } from '../service/forward-table.js';
import { linkAttachment, newLink } from '../service/link-attachment.js';
import { type Crossing, ListeningForward } from '../service/listening-forward.js';
import type { Service } from '../service/service.js';
import { askToPrune, guestListens } from './agent-requests.js';
import type { Guest } from './guest.js';
import { ReverseForward } from './reverse-forward.js';

export function agentGuest(service: Service, plan: ChannelPlan, outbound: Outbound, servesDns: boolean): Guest {
  const link = newLink(service, 'host', plan);
  const grants = new ReverseGrants();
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
  const attachment = linkAttachment(link, {
    intake: (stream, destination) => (grants.allows(destination) ? toHost : toOutside)(stream, destination),
    onUp(mux) {
      if (servesDns) mux.notify('network', { search: outbound.resolver.resolvConf().search });
      for (const forward of reverseForwards()) void forward.onUp(mux);
      void askToPrune(mux);
    },
    onDown() {
      for (const forward of reverseForwards()) forward.onDown();
    },
  });
  return { attachment, table, dropped: () => ({}), close: () => {} };
}
