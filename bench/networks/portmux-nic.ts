/** `portmux agent --nic` and `portmux host --outbound` from dist/, over a Unix socket, with default settings. */
import { LOOPBACK, type Service } from '../route.js';
import { PORTMUX_BUILD, publishOptions } from '../subjects/portmux.js';
import { stageBundle } from '../system/bundle.js';
import type { Command } from '../system/child.js';
import { asTapUser } from '../system/privileges.js';
import type { Testbed } from '../testbed.js';
import type { Attachment, Network } from './network.js';

async function attach(testbed: Testbed, published: readonly Service[]): Promise<Attachment> {
  const { host, guest, conditions } = testbed;
  const command = (verb: string, ...args: string[]): Command => ({
    name: `portmux ${verb}`,
    argv: [...stageBundle(testbed.workspace), verb, ...args],
  });
  const channel = testbed.channelPath;
  const hostOptions = [
    '--outbound',
    `--control=${testbed.controlPath}`,
    ...publishOptions(published),
    ...conditions.hostOptions,
  ];

  const hostEnd = testbed.start(host, command('host', `--listen=unix:${channel}`, ...hostOptions));
  await testbed.waitForUnixListener(host, channel);
  const agent = command('agent', `--connect=unix:${channel}`, '--nic', `--mtu=${conditions.mtu}`);
  const guestEnd = testbed.launch(asTapUser(guest, { ...agent, capability: 'net_admin' }));
  await testbed.waitForUnixConnection(guest, channel);
  await testbed.waitForDefaultRoute(guest);
  return { guest, forwardsTo: LOOPBACK, hostEnd: [hostEnd], guestEnd: [guestEnd] };
}

export const portmuxNic: Network = { ...PORTMUX_BUILD, name: 'nic', title: 'portmux --nic', attach };
