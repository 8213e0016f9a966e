import { bulkDown, bulkUp, REQUEST_ROWS } from '../rows.js';
import { portmuxTcp, portmuxTls, portmuxWs } from '../subjects/portmux-network.js';
import { ssh } from '../subjects/ssh.js';
import { vpnkit } from '../subjects/vpnkit.js';
import { faster } from '../targets.js';
import type { Suite } from './suite.js';

export const channels: Suite = {
  name: 'channels',
  title: 'Forwards over a network, with resuming on',
  description:
    'The same forwards, with the channel on a veth pair. vpnkit-forwarder has no such channel, and keeps its Unix socket.',
  subjects: [portmuxTcp, portmuxTls, portmuxWs, vpnkit, ssh],
  rows: [bulkUp, bulkDown, ...REQUEST_ROWS.filter(({ name }) => name.startsWith('requests'))],
  idle: false,
  targets: [bulkUp, bulkDown].flatMap((row) => [faster(row, portmuxTcp, 4, vpnkit), faster(row, portmuxTls, 0.8, ssh)]),
};
