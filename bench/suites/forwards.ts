import { bulkDown, bulkUp, bulkUpBbr, REQUEST_ROWS } from '../rows.js';
import { noProxy } from '../subjects/no-proxy.js';
import { portmuxLinux, portmuxPortable } from '../subjects/portmux.js';
import { socat } from '../subjects/socat.js';
import { ssh } from '../subjects/ssh.js';
import { vpnkit } from '../subjects/vpnkit.js';
import { faster, smallWhenIdle } from '../targets.js';
import type { Suite } from './suite.js';

const MAX_IDLE_MEGABYTES = 70;

export const forwards: Suite = {
  name: 'forwards',
  title: 'Forwards over a channel',
  description: "A client on the host dials a server on the guest's loopback. Up is from client to server.",
  subjects: [noProxy, portmuxLinux, portmuxPortable, vpnkit, ssh, socat],
  rows: [bulkUp, bulkDown, bulkUpBbr, ...REQUEST_ROWS],
  idle: true,
  targets: [
    ...[bulkUp, bulkDown].flatMap((row) => [
      faster(row, portmuxLinux, 10, vpnkit),
      faster(row, portmuxLinux, 2, ssh),
      faster(row, portmuxPortable, 4, vpnkit),
    ]),
    ...[portmuxLinux, portmuxPortable].flatMap((product) => [
      smallWhenIdle(product, 'host', MAX_IDLE_MEGABYTES),
      smallWhenIdle(product, 'guest', MAX_IDLE_MEGABYTES),
    ]),
  ],
};
