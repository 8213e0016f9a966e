/** slirp4netns, started as its manual shows: beside a user and network namespace that `unshare` has made. */
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { LOOPBACK, type Service } from '../route.js';
import { asTapUser } from '../system/privileges.js';
import { missingPrograms, program, programVersion } from '../system/programs.js';
import { PLACEHOLDER, type Testbed } from '../testbed.js';
import type { Attachment, Network } from './network.js';

/** What `--configure` gives the guest. */
const GUEST_ADDRESS = '10.0.2.100';
const API_TIMEOUT_MS = 10_000;
/** slirp4netns(1), under BUGS: the kernel's middle value, 131072, slows forwards down, and this is the remedy. */
const FORWARDING_RECEIVE_BYTES = '87380';

async function addForward(path: string, service: Service): Promise<void> {
  const forward = {
    proto: 'tcp',
    host_addr: LOOPBACK,
    host_port: service.forwardedPort,
    guest_addr: GUEST_ADDRESS,
    guest_port: service.serverPort,
  };
  const socket = connect({ path, signal: AbortSignal.timeout(API_TIMEOUT_MS) });
  const answer = await text(socket.end(JSON.stringify({ execute: 'add_hostfwd', arguments: forward })));
  if (!answer.includes('"return"')) throw new Error(`slirp4netns refused a forward: ${answer.trim()}`);
}

async function attach(testbed: Testbed, published: readonly Service[]): Promise<Attachment> {
  const holder = testbed.start(testbed.host, {
    name: "the guest's unshare",
    argv: [program('unshare'), '--user', '--map-root-user', '--net', ...PLACEHOLDER],
  });
  const { guest, pid } = await testbed.enterGuestOf(holder);
  const api = testbed.path('api.sock');
  const options = ['--configure', `--mtu=${testbed.conditions.mtu}`];
  if (published.length > 0) options.push(`--api-socket=${api}`);
  const slirp = testbed.launch(
    asTapUser(testbed.host, {
      name: 'slirp4netns',
      argv: [testbed.workspace.runnable(program('slirp4netns')), ...options, String(pid), 'tap0'],
    }),
  );
  await testbed.waitForDefaultRoute(guest);
  if (published.length > 0) {
    // The third value, the maximum, stays as it is.
    await guest.setSysctl('net.ipv4.tcp_rmem', `4096 ${FORWARDING_RECEIVE_BYTES}`);
    await testbed.waitForUnixListener(testbed.host, api);
    for (const service of published) await addForward(api, service);
  }
  return { guest, forwardsTo: GUEST_ADDRESS, hostEnd: [slirp], guestEnd: [] };
}

export const slirp4netns: Network = {
  name: 'slirp4netns',
  title: 'slirp4netns',
  role: 'peer',
  missing: () => missingPrograms(['slirp4netns']),
  version: () => programVersion('slirp4netns', '--version', /version (\S+)/),
  attach,
};
