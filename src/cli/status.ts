import type { Command } from 'commander';
import type { PeerInfo, Status } from '../control/api.js';
import { formatTable } from './output.js';
import { queryCommand } from './query.js';

function formatPeer({ implementation, version, name }: PeerInfo): string {
  return `connected to ${implementation}${version ? ` ${version}` : ''}${name ? `, "${name}"` : ''}`;
}

function formatStatus({ role, version, pid, io, channel, peer, forwards, flows, dropped }: Status): string {
  const drops = Object.entries(dropped).map(([reason, count]) => `${count} ${reason}`);
  return formatTable([
    [role, `portmux ${version}, pid ${pid}`],
    ['back end', io],
    ['channel', channel],
    ...(role === 'run' ? [] : [[role === 'host' ? 'agent' : 'host', peer ? formatPeer(peer) : 'absent']]),
    ['forwards', `${forwards}`],
    ['flows', `${flows.open} open, ${flows.total} in all`],
    ['bytes', `${flows.bytesToServers} to servers, ${flows.bytesToClients} to clients`],
    ...(drops.length > 0 ? [['dropped', drops.join(', ')]] : []),
  ]);
}

export function statusCommand(): Command {
  return queryCommand('status', 'show the channel, the peer and the back end', '/v1/status', formatStatus);
}
