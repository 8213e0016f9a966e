import { gvproxy } from '../networks/gvproxy.js';
import { networkOf } from '../networks/launcher.js';
import { publishedThrough } from '../networks/network.js';
import { pasta } from '../networks/pasta.js';
import { portmuxRun } from '../networks/portmux-run.js';
import { slirp4netns } from '../networks/slirp4netns.js';
import { bulkRowsAt, REQUEST_ROWS, requestsOnMany, requestsOnOne } from '../rows.js';
import { noProxy } from '../subjects/no-proxy.js';
import { faster } from '../targets.js';
import type { Suite } from './suite.js';

const bulkRows = bulkRowsAt(1500);

export const publish: Suite = {
  name: 'publish',
  title: 'Published ports',
  description:
    "A client on the host's loopback dials a server in the guest. Up is from client to server. The guest's MTU is 1500 " +
    'unless the row names another. portmux and pasta splice past the NIC, so the MTU does not touch them, and pasta ' +
    'runs at one only.',
  subjects: [noProxy, ...[networkOf(portmuxRun), networkOf(pasta), slirp4netns, gvproxy].map(publishedThrough)],
  rows: [...bulkRows, ...bulkRowsAt(65520, [noProxy, pasta]), ...REQUEST_ROWS],
  idle: false,
  targets: [...bulkRows, requestsOnOne, requestsOnMany].map((row) => faster(row, portmuxRun, 1, pasta)),
};
