/**
 * A link to a peer, as the way in which a host or an agent reaches the other side.
 */
import { type ChannelPlan, describeChannel } from '../channel/address.js';
import { Link, type LinkUser, type Role } from '../channel/link.js';
import type { PeerInfo } from '../control/api.js';
import type { Peer } from '../mux/hello.js';
import type { Attachment, Service } from './service.js';

function describePeer({ identity, features }: Peer): PeerInfo {
  const info: PeerInfo = { implementation: identity ? 'portmux' : 'vpnkit', features: [...features] };
  if (identity?.name !== undefined) info.name = identity.name;
  if (identity?.version !== undefined) info.version = identity.version;
  return info;
}

export function newLink({ io, log, timers }: Service, role: Role, name?: string): Link {
  return new Link({ role, name, io, log, timers });
}

export function linkAttachment(link: Link, plan: ChannelPlan, user: LinkUser): Attachment {
  return {
    description: describeChannel(plan),
    open: () => link.start(plan, user),
    stop: (error) => link.stop(error),
    whenUp: (signal) => link.whenUp(signal),
    status() {
      const peer = link.mux?.peer;
      return peer ? { connected: true, peer: describePeer(peer) } : { connected: false };
    },
    dump: () => link.mux?.dump() ?? { events: [], streams: [] },
  };
}
