// Forwards that are dialled through the stack.
import { once } from 'node:events';
import t from 'tap';
import { udp, V4 } from '../stack/packets.js';
import { failsWith, portOf } from '../support/commands.js';
import { dial, freePorts, isFree, readAll, udpSocket } from '../support/sockets.js';
import { inWays, STREAMS, TO_GATEWAY, VmSetup } from './hypervisor.js';

inWays(t, STREAMS, 'a forward reaches the guest from the gateway', async (t, way) => {
  const setup = await VmSetup.started(t, way);
  const vm = await setup.boot();
  const port = await setup.forward();

  const answer = readAll(dial(t, port).end());
  t.match(await vm.accept(), { from: V4.gateway, to: V4.guest, toPort: 80 });
  vm.answer(await vm.next(({ flags }) => flags?.includes('F')), 'FA', 'last words');
  t.strictSame(await answer, { bytes: Buffer.from('last words'), ending: 'end' }, 'with a half-close');

  const refused = readAll(dial(t, port));
  vm.answer(await vm.next(({ flags }) => flags === 'S'), 'RA');
  t.equal((await refused).ending, 'ECONNRESET', 'a closed port resets the client');

  const client = await udpSocket(t);
  client.send('question', await setup.expose('host:127.0.0.1:0/udp', 'guest:53'), '127.0.0.1');
  const question = await vm.next(({ protocol }) => protocol === 17);
  t.match({ ...question, payload: String(question.payload) }, { toPort: 53, payload: 'question' }, 'UDP');
  vm.send(udp({ ...TO_GATEWAY, fromPort: 53, toPort: question.fromPort }, 'answer'));
  t.equal(String((await once(client, 'message'))[0]), 'answer');
});

inWays(t, STREAMS, '--wait opens the port once the guest listens', async (t, way) => {
  const setup = await VmSetup.started(t, way);
  const port = await freePorts(t);
  const holder = setup.exposePort(`host:${port}`, 'guest:80', '--wait');
  const vm = await setup.plugIn();
  for (let i = 0; i < 2; i++) vm.answer(await vm.next(({ flags }) => flags === 'S'), 'RA');
  t.ok(await isFree(port));
  t.equal(holder.stdout, '');
  // A SYN may be the repeat of one that was refused, so all are answered.
  const line = holder.says('^(\\S+) ->');
  while (await Promise.race([line.then(() => false), vm.accept()]));
  t.equal(portOf((await line)[1]), port);
});

inWays(t, STREAMS.slice(-1), 'what only an agent could do is refused', async (t, way) => {
  const setup = await VmSetup.started(t, way);
  const refuses = async (from, to, cause, remedy) =>
    failsWith(t, await setup.portmux('expose', from, to), { code: 'UNSUPPORTED', cause, remedy });
  await refuses('guest:5432', 'host:5432', /no agent to listen/, /--allow-host/);
  const places = ['127.0.0.1:80', '127.1.2.3:80', '[::1]:80', '[::ffff:127.0.0.1]:80', '0.0.0.0:80', '[::]:80'];
  for (const place of ['/run/docker.sock', ...places])
    await refuses('host:0', `guest:${place}`, /no agent to reach/, /NIC/);
  t.strictSame(await setup.json('ls'), []);
});
