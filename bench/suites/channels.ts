import { bulkDown, bulkUp, type Row, requestsOnMany, requestsOnOne, row } from '../rows.js';
import { portmuxTcp, portmuxTls, portmuxWs } from '../subjects/portmux-network.js';
import { ssh } from '../subjects/ssh.js';
import { vpnkit } from '../subjects/vpnkit.js';
import { faster } from '../targets.js';
import type { Suite } from './suite.js';

const distantRows: Row[] = [bulkUp, bulkDown].map(({ name, title, load }) => ({
  // Windows take some round trips to open, so a run is longer.
  ...row(`${name}-50ms`, `${title}, 50 ms round trip`, { ...load, defaultSeconds: 4 }, { roundTripMs: 50 }),
  skips: [portmuxWs, vpnkit],
}));

export const channels: Suite = {
  name: 'channels',
  title: 'Forwards over a network, with resuming on',
  description:
    'The same forwards, with the channel on a veth pair. vpnkit-forwarder has no such channel, and keeps its Unix socket.',
  subjects: [portmuxTcp, portmuxTls, portmuxWs, vpnkit, ssh],
  rows: [bulkUp, bulkDown, requestsOnOne, requestsOnMany, ...distantRows],
  idle: false,
  targets: [
    ...[bulkUp, bulkDown].flatMap((row) => [faster(row, portmuxTcp, 4, vpnkit), faster(row, portmuxTls, 0.8, ssh)]),
    ...distantRows.map((row) => faster(row, portmuxTcp, 2, ssh)),
  ],
};
