/**
 * gvproxy on the host and gvforwarder in the guest, over a Unix socket.
 *
 * gvforwarder is always given `-url`: its default is a vsock port of the machine.
 */
import { LOOPBACK, type Service } from '../route.js';
import { asTapUser } from '../system/privileges.js';
import { goProgramVersion, missingPrograms, program } from '../system/programs.js';
import { sendJson } from '../system/unix-http.js';
import type { Testbed } from '../testbed.js';
import type { Attachment, Network } from './network.js';

const DEVICE = 'tap0';
/** These three are fixed in gvproxy, and are what its DHCP server would hand out. */
export const GVPROXY_NETWORK = { mac: '5a:94:ef:e4:0c:ee', guest: '192.168.127.2', gateway: '192.168.127.1' };

async function attach(testbed: Testbed, published: readonly Service[]): Promise<Attachment> {
  const { host, guest, workspace } = testbed;
  const mtu = String(testbed.conditions.mtu);
  const socket = testbed.path('network.sock');

  const proxy = testbed.start(host, {
    name: 'gvproxy',
    argv: [workspace.runnable(program('gvproxy')), '-listen', `unix://${socket}`, '-mtu', mtu],
  });
  await testbed.waitForUnixListener(host, socket);
  // Without `-preexisting` it runs a DHCP client, whose scripts would rewrite the machine's /etc/resolv.conf.
  const options = ['-url', `unix://${socket}`, '-iface', DEVICE, '-mtu', mtu, '-preexisting'];
  const forwarder = testbed.launch(
    asTapUser(guest, {
      name: 'gvforwarder',
      argv: [workspace.runnable(program('gvforwarder')), ...options],
      capability: 'net_admin',
    }),
  );
  await testbed.waitForInterface(guest, DEVICE);
  await guest.ip('link', 'set', DEVICE, 'address', GVPROXY_NETWORK.mac, 'mtu', mtu);
  await guest.ip('address', 'add', `${GVPROXY_NETWORK.guest}/24`, 'dev', DEVICE);
  await guest.ip('link', 'set', DEVICE, 'up');
  await guest.ip('route', 'add', 'default', 'via', GVPROXY_NETWORK.gateway);
  for (const service of published) {
    await sendJson(socket, 'POST', '/services/forwarder/expose', {
      local: `${LOOPBACK}:${service.forwardedPort}`,
      remote: `${GVPROXY_NETWORK.guest}:${service.serverPort}`,
    });
  }
  return { guest, forwardsTo: GVPROXY_NETWORK.guest, hostEnd: [proxy], guestEnd: [forwarder] };
}

export const gvproxy: Network = {
  name: 'gvproxy',
  title: 'gvproxy',
  role: 'peer',
  missing: () => missingPrograms(['gvproxy', 'gvforwarder']),
  version: () => goProgramVersion('gvproxy'),
  attach,
};
