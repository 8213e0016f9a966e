/** The programs that take a VM's frames from a socket, all behind the same feeder, whose CPU time is nobody's. */

import { PORTMUX_BUILD } from '../subjects/portmux.js';
import { stageBundle } from '../system/bundle.js';
import type { Command } from '../system/child.js';
import { ownProgram } from '../system/own-programs.js';
import { asTapUser } from '../system/privileges.js';
import { program } from '../system/programs.js';
import type { Testbed } from '../testbed.js';
import { GVPROXY_NETWORK, gvproxy } from './gvproxy.js';
import type { Attachment, Network } from './network.js';
import { passtExecutable, pasta } from './pasta.js';

const DEVICE = 'tap0';
const USUAL_NETWORK = { mac: '52:54:00:12:34:56', guest: '10.0.2.15', gateway: '10.0.2.2' };

interface Server extends Omit<Network, 'attach'> {
  /** What its DHCP server would hand out. */
  readonly network: typeof USUAL_NETWORK;
  command(testbed: Testbed, socket: string): Command;
}

async function attach(testbed: Testbed, { network, command }: Server): Promise<Attachment> {
  const { host, guest, conditions } = testbed;
  const socket = testbed.path('frames.sock');
  const server = testbed.start(host, command(testbed, socket));
  await testbed.waitForUnixListener(host, socket);
  testbed.launch(
    asTapUser(guest, { ...ownProgram(testbed.workspace, 'feeder', DEVICE, socket), capability: 'net_admin' }),
  );
  await testbed.waitForInterface(guest, DEVICE);
  await testbed.waitForUnixConnection(guest, socket);
  await guest.ip('link', 'set', DEVICE, 'address', network.mac, 'mtu', `${conditions.mtu}`, 'up');
  await guest.ip('address', 'add', `${network.guest}/24`, 'dev', DEVICE);
  await guest.ip('route', 'add', 'default', 'via', network.gateway);
  return { guest, forwardsTo: network.guest, hostEnd: [server], guestEnd: [] };
}

function fed(server: Server): Network {
  const { name, title, role, version, missing } = server;
  return { name, title, role, version, missing, attach: (testbed) => attach(testbed, server) };
}

export const portmuxVm: Network = fed({
  ...PORTMUX_BUILD,
  name: 'vm',
  title: 'portmux --vm',
  network: USUAL_NETWORK,
  command: (testbed, socket) => ({
    name: 'portmux host',
    argv: [
      ...stageBundle(testbed.workspace),
      'host',
      `--vm=unix:${socket}`,
      `--mtu=${testbed.conditions.mtu}`,
      `--control=${testbed.controlPath}`,
    ],
  }),
});

export const passt: Network = fed({
  ...pasta,
  name: 'passt',
  title: 'passt',
  network: USUAL_NETWORK,
  command: (testbed, socket) => ({
    name: 'passt',
    argv: [
      passtExecutable(testbed, 'passt'),
      ...['--foreground', `--socket=${socket}`, `--mtu=${testbed.conditions.mtu}`, '--no-map-gw'],
      ...[`--address=${USUAL_NETWORK.guest}`, '--netmask=24', `--gateway=${USUAL_NETWORK.gateway}`],
    ],
  }),
});

export const gvproxyVm: Network = fed({
  ...gvproxy,
  network: GVPROXY_NETWORK,
  command: ({ workspace, conditions }, socket) => ({
    name: 'gvproxy',
    argv: [workspace.runnable(program('gvproxy')), '-listen-qemu', `unix://${socket}`, '-mtu', `${conditions.mtu}`],
  }),
});
