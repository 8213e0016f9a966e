import { gvproxy } from '../networks/gvproxy.js';
import { networkOf } from '../networks/launcher.js';
import { publishedThrough } from '../networks/network.js';
import { pasta } from '../networks/pasta.js';
import { portmuxRun } from '../networks/portmux-run.js';
import { slirp4netns } from '../networks/slirp4netns.js';
import { bulkRowsAt, REQUEST_ROWS } from '../rows.js';
import type { Suite } from './suite.js';

export const publish: Suite = {
  name: 'publish',
  title: 'Published ports',
  description:
    "A client on the host's loopback dials a server in the guest. Up is from client to server. The guest's MTU is 1500 " +
    'unless the row names another. portmux and pasta splice past the NIC, so the MTU does not touch them, and pasta ' +
    'runs at one only.',
  subjects: [networkOf(portmuxRun), networkOf(pasta), slirp4netns, gvproxy].map(publishedThrough),
  rows: [...bulkRowsAt(1500), ...bulkRowsAt(65520, [pasta]), ...REQUEST_ROWS],
  idle: false,
  targets: [],
};
