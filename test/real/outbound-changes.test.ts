// The guest's network while the host's comes and goes.
import t from 'tap';
import { BOTH_MODES, Guest, inModes } from '../support/guest.js';
import { userCommand } from '../support/namespaces.js';
import { curl, digInFull } from '../support/servers.js';
import { eventually } from '../support/sockets.js';
import { HOST, lackingWorld, OUTSIDE, peer, World } from '../support/world.js';

const options = { skip: lackingWorld('curl', 'dig', 'dnsmasq') };
const PLACES = [`${OUTSIDE.v4}:80`, `[${OUTSIDE.v6}]:80`];

async function assertOffline(t, guest) {
  t.same(await guest.lines(peer('dial', ...PLACES)), ['ENETUNREACH', 'ENETUNREACH']);
  t.match(await guest.output(digInFull('10.0.2.3', 53, 'web.test')), 'SERVFAIL');
}

async function assertOnline(t, guest) {
  for (const family of ['-4', '-6']) t.equal(await guest.output(curl(family, 'http://web.test/')), 'the outside');
  t.same(await guest.lines(peer('datagrams', OUTSIDE.v4, 80, 5)), ['5']);
}

inModes(
  t,
  BOTH_MODES,
  'the host loses its network for a while',
  async (t, mode) => {
    const { host } = await World.create(t);
    const guest = await Guest.start(t, host, mode);
    const addresses = [[`${HOST.v4}/24`], [`${HOST.v6}/64`, 'nodad']];
    await assertOnline(t, guest);
    for (const [address] of addresses) await host.namespace.ip('address', 'delete', address, 'dev', 'eth0');
    await assertOffline(t, guest);
    for (const address of addresses) await host.namespace.ip('address', 'add', ...address, 'dev', 'eth0');
    await assertOnline(t, guest);
  },
  options,
);

inModes(
  t,
  BOTH_MODES,
  'the host has no route and no resolver at the start',
  async (t, mode) => {
    const world = await World.unplugged(t);
    const { host } = world;
    const guest = await Guest.start(t, host, mode);
    await assertOffline(t, guest);
    t.match(await guest.output(['getent', 'hosts', 'host.docker.internal']), /fd00::2|10\.0\.2\.2/);

    await guest.serve(peer('serve', 'the guest', 3000, '127.0.0.1'));
    await host.output([...userCommand('portmux'), 'expose', '--control', guest.control, 'host:8080', 'guest:3000']);
    t.equal(await host.output(curl('http://127.0.0.1:8080/')), 'the guest', 'forwards work');

    await world.plugIn();
    await eventually(async () => (await guest.output(['cat', '/etc/resolv.conf'])).includes('10.0.2.3'));
    await assertOnline(t, guest);
  },
  options,
);
