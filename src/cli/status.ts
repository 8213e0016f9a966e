import type { Command } from 'commander';
import type { PeerInfo, Status } from '../control/api.js';
import { formatTable } from './output.js';
import { queryCommand } from './query.js';

function formatPeer(peer: PeerInfo | undefined, connected: boolean): string {
  if (!peer) return connected ? 'connected' : 'absent';
  const { implementation, version, name, resumeSeconds } = peer;
  const who = `${implementation}${version ? ` ${version}` : ''}${name ? `, "${name}"` : ''}`;
  if (!connected) return `waiting to resume with ${who}`;
  return `connected to ${who}${resumeSeconds > 0 ? `; flows outlive a break by ${resumeSeconds} s` : ''}`;
}

/** A row for each peer: what it is, and how it stands. */
export function peerRows({ role, channel, connected, peer, guests = [] }: Status): [string, string][] {
  if (role === 'run') return [];
  if (guests.length > 1) {
    return guests.map((guest) => [
      `agent ${guest.name}`,
      `${formatPeer(guest.peer, guest.connected)}${guest.address ? `; at ${guest.address}` : ''}`,
    ]);
  }
  return [
    [role === 'agent' ? 'host' : channel.startsWith('vm ') ? 'hypervisor' : 'agent', formatPeer(peer, connected)],
  ];
}

function formatStatus(status: Status): string {
  const { role, version, pid, io, channel, forwards, flows, dropped } = status;
  const drops = Object.entries(dropped).map(([reason, count]) => `${count} ${reason}`);
  return formatTable([
    [role, `portmux ${version}, pid ${pid}`],
    ['back end', io],
    ['channel', channel],
    ...peerRows(status),
    ['forwards', `${forwards}`],
    ['flows', `${flows.open} open, ${flows.total} in all`],
    ['bytes', `${flows.bytesToServers} to servers, ${flows.bytesToClients} to clients`],
    ...(drops.length > 0 ? [['dropped', drops.join(', ')]] : []),
  ]);
}

export function statusCommand(): Command {
  return queryCommand('status', 'show the channel, the peer and the back end', '/v1/status', formatStatus);
}
