// vsock, with both ends inside a guest, over vsock_loopback. The guest has no vsock device, and the vsock of the machine
// that runs the tests is never touched: it may lead to that machine's own hypervisor.
import t from 'tap';
import { Machine } from '../support/namespaces.js';
import { sha256 } from '../support/sockets.js';
import { buildImage, NOISE, PORTS } from './image.js';
import { lackingQemu, Qemu } from './qemu.js';

t.test('vsock', { skip: lackingQemu() }, async (t) => {
  const qemu = await Qemu.boot(await Machine.create(t, { ownFiles: true }), buildImage(t));
  const forwards = `-p 8080:${PORTS.web} -p 8081:${PORTS.digest}`;
  const checkForwards = async (t) => {
    t.match(await qemu.output('wget -q -O - http://127.0.0.1:8080/noise | sha256sum'), sha256(NOISE), 'a download');
    t.match(await qemu.output('nc 127.0.0.1 8081 </www/noise'), sha256(NOISE), 'an upload');
  };
  const agent = qemu.start('portmux agent --connect vsock:1:5000 --resume 0');

  await t.test('an agent waits for its host, and bytes are spliced', async (t) => {
    await agent.says('waiting for a peer at vsock:1:5000');
    const host = qemu.start(`portmux host --listen vsock:5000 --resume 0 ${forwards}`);
    await host.says('connected to agent');
    await checkForwards(t);
    await host.stop('KILL');
  });

  await t.test('it finds the next host, which has the portable back end and wants resuming', async (t) => {
    const host = qemu.start(`PORTMUX_IO=portable portmux host --listen vsock:1:5000 ${forwards}`);
    await host.says('connected to agent');
    await checkForwards(t);
  });

  await t.test('a CID that no device leads to is reported', async (t) => {
    await t.resolves(qemu.start('portmux agent --connect vsock:3:5000').says('UNREACHABLE.*no vsock device leads'));
  });
});
