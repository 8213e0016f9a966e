/**
 * A link to a peer, as the way in which a host or an agent reaches the other side.
 */

import { Link, type LinkUser, type Role } from '../channel/link.js';
import { type ChannelPlan, describeChannel } from '../channel/plan.js';
import type { PeerInfo } from '../control/api.js';
import type { Peer } from '../mux/hello.js';
import type { Attachment, Service } from './service.js';

function describePeer({ identity, features }: Peer, resumeSeconds: number): PeerInfo {
  const info: PeerInfo = { implementation: identity ? 'portmux' : 'vpnkit', features: [...features], resumeSeconds };
  if (identity?.name !== undefined) info.name = identity.name;
  if (identity?.version !== undefined) info.version = identity.version;
  return info;
}

export function newLink({ io, log, timers }: Service, role: Role, plan: ChannelPlan, name?: string): Link {
  return new Link({ role, name, plan, io, log, timers });
}

export function linkAttachment(link: Link, user: LinkUser): Attachment {
  return {
    get description() {
      return describeChannel(link.options.plan);
    },
    open: () => link.start(user),
    stop: (error) => link.stop(error),
    whenUp: (signal) => link.whenUp(signal),
    status() {
      const peer = link.mux?.peer;
      return { connected: link.isUp, ...(peer && { peer: describePeer(peer, link.resumeSeconds) }) };
    },
    dump: () => link.mux?.dump() ?? { events: [], streams: [] },
  };
}
