// The agent in a real guest that has no NIC, over virtio-serial.
import { join } from 'node:path';
import t from 'tap';
import { userFolder } from '../support/namespaces.js';
import { World } from '../support/world.js';
import { Host } from './host.js';
import { buildImage } from './image.js';
import { checkOutbound } from './outbound.js';
import { lackingQemu, Qemu, serialPorts } from './qemu.js';

t.test('virtio-serial', { skip: lackingQemu('curl', 'dnsmasq') }, async (t) => {
  const world = await World.create(t);
  const [qemus, ours] = ['qemu.sock', 'portmux.sock'].map((name) => join(userFolder(t), name));
  const ports = serialPorts({ path: qemus, listens: true }, { path: ours, listens: false });
  const qemu = await Qemu.boot(world.host, buildImage(t), ports);
  let host;
  let agent;
  let webPort = 8080;

  const startHost = async (args, io) => {
    host = await Host.start(world.host, args, io);
    await host.program.says('connected to agent');
    await host.exposeServers(webPort++);
  };
  const startAgent = () => {
    agent = qemu.start('portmux agent --connect serial:/dev/vport0p1');
  };
  const restartAgent = async (t) => {
    const download = await host.download(t);
    await agent.stop('KILL');
    startAgent();
    await host.program.says('connected to agent', 2);
    t.match(await download.outcome(), { isRight: true }, 'its flow ends, with no wrong byte');
    await host.checkForwards(t);
  };
  const restartHost = async (t, args, io) => {
    await host.download(t);
    await host.program.stop('SIGKILL');
    await startHost(args, io);
    await host.checkForwards(t);
  };

  await t.test('the agent serves expose-port, for a host with serial:', async (t) => {
    startAgent();
    await startHost(['--connect', `serial:${qemus}`]);
    await host.checkForwards(t);
    t.strictSame(host.warnings(), []);
  });

  await t.test('the agent is killed in mid-transfer, and started again', restartAgent);

  await t.test('the host is killed in mid-transfer, and one with unix: follows', (t) =>
    restartHost(t, ['--connect', `unix:${qemus}`], 'portable'),
  );

  await t.test('the agent is killed under that host', restartAgent);

  await t.test('an agent that is stopped says so', async (t) => {
    await agent.stop();
    t.ok(await host.program.says('the agent has stopped'));
  });

  await t.test('agent --nic gives the guest a network, from a host that listens', async (t) => {
    t.equal(await qemu.output('ls /sys/class/net'), 'lo');
    agent = qemu.start('portmux agent --listen serial:/dev/vport0p2 --nic');
    await agent.says('agent started');
    await startHost(['--listen', `unix:${ours}`, '--outbound']);
    await qemu.output('echo nameserver 10.0.2.3 >/etc/resolv.conf');
    await checkOutbound(t, qemu, world);
  });

  await t.test('that host is killed in mid-transfer, and one with serial: follows', async (t) => {
    await restartHost(t, ['--listen', `serial:${ours}`, '--outbound']);
    await checkOutbound(t, qemu, world);
  });
});
