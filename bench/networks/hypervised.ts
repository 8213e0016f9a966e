/**
 * The programs that take a VM's frames from a socket, all behind the same feeder: a QEMU with no machine, which joins
 * a TAP device in the guest's namespace to its `-netdev stream`. The feeder's CPU time is nobody's.
 */
import { PORTMUX_BUILD } from '../subjects/portmux.js';
import { stageBundle } from '../system/bundle.js';
import type { Command } from '../system/child.js';
import { asTapUser } from '../system/privileges.js';
import { missingPrograms, program } from '../system/programs.js';
import type { Testbed } from '../testbed.js';
import { GVPROXY_NETWORK, gvproxy } from './gvproxy.js';
import type { Attachment, Network } from './network.js';
import { passtExecutable, pasta } from './pasta.js';

const QEMU = `qemu-system-${process.arch === 'x64' ? 'x86_64' : 'aarch64'}`;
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
  const ends = [
    `tap,id=near,ifname=${DEVICE},script=no,downscript=no,vnet_hdr=off`,
    `stream,id=far,addr.type=unix,addr.path=${socket}`,
  ];
  const ports = ['near', 'far'].map((id) => `hubport,id=${id}-port,hubid=0,netdev=${id}`);
  const options = [
    '-machine',
    'none',
    '-nodefaults',
    '-display',
    'none',
    ...[...ends, ...ports].flatMap((netdev) => ['-netdev', netdev]),
  ];
  testbed.launch(asTapUser(guest, { name: QEMU, argv: [program(QEMU), ...options], capability: 'net_admin' }));
  await testbed.waitForInterface(guest, DEVICE);
  await testbed.waitForUnixConnection(guest, socket);
  await guest.ip('link', 'set', DEVICE, 'address', network.mac, 'mtu', `${conditions.mtu}`, 'up');
  await guest.ip('address', 'add', `${network.guest}/24`, 'dev', DEVICE);
  await guest.ip('route', 'add', 'default', 'via', network.gateway);
  return { guest, forwardsTo: network.guest, hostEnd: [server], guestEnd: [] };
}

function fedByQemu(server: Server): Network {
  const { name, title, role, version } = server;
  return {
    name,
    title,
    role,
    version,
    missing: () => [...server.missing(), ...missingPrograms([QEMU])],
    attach: (testbed) => attach(testbed, server),
  };
}

export const portmuxVm: Network = fedByQemu({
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
      `--control=${testbed.path('control.sock')}`,
    ],
  }),
});

export const passt: Network = fedByQemu({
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

export const gvproxyVm: Network = fedByQemu({
  ...gvproxy,
  network: GVPROXY_NETWORK,
  command: ({ workspace, conditions }, socket) => ({
    name: 'gvproxy',
    argv: [workspace.runnable(program('gvproxy')), '-listen-qemu', `unix://${socket}`, '-mtu', `${conditions.mtu}`],
  }),
});
