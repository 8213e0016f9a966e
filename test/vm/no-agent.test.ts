// `host --vm` on the frames of a real QEMU. One guest has a NIC of each kind, and uses one at a time.
import { join } from 'node:path';
import t from 'tap';
import { userFolder } from '../support/namespaces.js';
import { World } from '../support/world.js';
import { Host } from './host.js';
import { buildImage } from './image.js';
import { checkOutbound } from './outbound.js';
import { datagramNic, lackingQemu, Qemu, streamNic } from './qemu.js';

t.test('a guest with no agent', { skip: lackingQemu('curl', 'dnsmasq') }, async (t) => {
  const world = await World.create(t);
  const [stream, datagrams] = ['stream.sock', 'dgram.sock'].map((name) => join(userFolder(t), name));
  const nics = [
    { title: '-netdev stream', host: await Host.start(world.host, ['--vm', `unix:${stream}`], 'portable') },
    { title: '-netdev dgram', host: await Host.start(world.host, ['--vm', `unixgram:${datagrams}`]) },
  ];
  const qemu = await Qemu.boot(world.host, buildImage(t), [...streamNic(stream), ...datagramNic(datagrams)]);

  for (const [index, { title, host }] of nics.entries()) {
    await t.test(title, async (t) => {
      if (index > 0) await qemu.output('ip address flush dev eth0 && ip link set eth0 down');
      const lease = await qemu.output(
        `ip link set eth${index} up && udhcpc -i eth${index} -fq -O search -s /bin/take-lease`,
      );
      t.match(lease, 'lease 10.0.2.15/24 via 10.0.2.2 dns 10.0.2.3', 'DHCP');
      t.match(await qemu.output('cat /etc/resolv.conf'), 'search test corp.test', "the host's search domains");
      await checkOutbound(t, qemu, world);
      await host.exposeServers(8080 + index);
      await host.checkForwards(t);
      t.strictSame(host.warnings(), []);
    });
  }

  await t.test('on datagrams, a new host serves the guest from its next frame on', async (t) => {
    await nics[1].host.program.stop('SIGKILL');
    await Host.start(world.host, ['--vm', `unixgram:${datagrams}`]);
    await checkOutbound(t, qemu, world);
  });
});
