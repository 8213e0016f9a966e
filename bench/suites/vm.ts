import { gvproxyVm, passt, portmuxVm } from '../networks/hypervised.js';
import { outboundThrough } from '../networks/network.js';
import { bulkRowsAt } from '../rows.js';
import type { Suite } from './suite.js';

export const vm: Suite = {
  name: 'vm',
  title: "Outbound, from a hypervisor's frames",
  description:
    "As outbound, but the guest's frames come through a Unix socket, in QEMU's framing and with no offloads. The same " +
    'small program feeds them to every subject.',
  subjects: [portmuxVm, passt, gvproxyVm].map(outboundThrough),
  rows: [...bulkRowsAt(1500), ...bulkRowsAt(65520)],
  idle: false,
  targets: [],
};
