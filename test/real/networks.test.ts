// Who can reach a forward and what it can reach, on machines with more than a loopback, or with less.
import t from 'tap';
import { onBothBackEnds, portOf } from '../support/commands.js';
import { Deployment } from '../support/deployment.js';
import { lackingMachines, Machine } from '../support/namespaces.js';
import { curl, dig, startDnsmasq, startNginx } from '../support/servers.js';

const options = { skip: lackingMachines('curl', 'nginx', 'dig', 'dnsmasq') };
const RECORD = '--host-record=web.test,192.0.2.80';
const ANSWER = '192.0.2.80\n';

/** A new machine that reaches this one at 192.0.2.1 and 2001:db8::1. */
async function neighbourOf(t, machine) {
  const neighbour = await Machine.create(t);
  await Machine.join([machine, ['192.0.2.1/24', '2001:db8::1/64']], [neighbour, ['192.0.2.2/24', '2001:db8::2/64']]);
  return neighbour;
}

/** Only `--verbose` tells a refusal from a network that is down. */
async function assertRefused(t, machine, url) {
  t.match(await machine.run(curl('--verbose', url)), { code: 7, stderr: /Connection refused/ }, `${url} is refused`);
}

onBothBackEnds(
  t,
  'another machine is refused by a forward with no address, and served by one on every address',
  async (t, io) => {
    const deployment = await Deployment.create(t, io, { hostArgs: ['-p', '8081:80'] });
    const { host, guest } = deployment;
    const neighbour = await neighbourOf(t, host);
    await startNginx(guest, 'the guest');
    await startDnsmasq(guest, [RECORD]);

    await deployment.exposePort('host:8080', 'guest:80');
    for (const port of [8080, 8081]) {
      t.equal(await host.output(curl(`http://127.0.0.1:${port}/`)), 'the guest');
      await assertRefused(t, neighbour, `http://192.0.2.1:${port}/`);
      await assertRefused(t, neighbour, `http://[2001:db8::1]:${port}/`);
    }
    await deployment.exposePort('host:5353/udp', 'guest:53');
    t.equal(await host.output(dig('127.0.0.1', 5353, 'web.test')), ANSWER);
    for (const address of ['192.0.2.1', '2001:db8::1']) {
      t.match(await neighbour.run(dig(address, 5353, 'web.test')), { code: 9, stdout: /connection refused/ });
    }

    await deployment.exposePort('host:0.0.0.0:9080', 'guest:80');
    t.equal(await neighbour.output(curl('http://192.0.2.1:9080/')), 'the guest');
    await assertRefused(t, neighbour, 'http://[2001:db8::1]:9080/');
    await deployment.exposePort('host:[::]:9081', 'guest:80');
    t.equal(await neighbour.output(curl('http://[2001:db8::1]:9081/')), 'the guest');
    await deployment.exposePort('host:0.0.0.0:9053/udp', 'guest:53');
    t.equal(await neighbour.output(dig('192.0.2.1', 9053, 'web.test')), ANSWER);
  },
  options,
);

onBothBackEnds(
  t,
  "a reverse forward with no address is closed to the guest's neighbours",
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const neighbour = await neighbourOf(t, deployment.guest);
    await startNginx(deployment.host, 'the host', '127.0.0.1:3000');

    await deployment.exposePort('guest:3000', 'host:3000');
    t.equal(await deployment.guest.output(curl('http://127.0.0.1:3000/')), 'the host');
    await assertRefused(t, neighbour, 'http://192.0.2.1:3000/');
    await assertRefused(t, neighbour, 'http://[2001:db8::1]:3000/');

    await deployment.exposePort('guest:0.0.0.0:3001', 'host:3000');
    t.equal(await neighbour.output(curl('http://192.0.2.1:3001/')), 'the host');
  },
  options,
);

onBothBackEnds(
  t,
  'a forward reaches a container behind the guest',
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const { host, guest } = deployment;
    const container = await Machine.create(t, { lowPorts: true });
    await Machine.join([guest, ['172.17.0.1/16', 'fd17::1/64']], [container, ['172.17.0.2/16', 'fd17::2/64']]);
    await startNginx(guest, 'the guest');
    await startNginx(container, 'the container', '172.17.0.2:80');
    await startNginx(container, 'the container, by IPv6', '[fd17::2]:81');
    await startDnsmasq(container, [RECORD], { address: '172.17.0.2' });

    await deployment.exposePort('host:0.0.0.0:8080', 'guest:172.17.0.2:80');
    t.equal(await host.output(curl('http://127.0.0.1:8080/')), 'the container');
    t.equal(await host.output(curl('http://127.0.0.1:8080/client')), '172.17.0.1', 'the guest is its client');
    await deployment.exposePort('host:8081', 'guest:[fd17::2]:81');
    t.equal(await host.output(curl('http://127.0.0.1:8081/')), 'the container, by IPv6');
    await deployment.exposePort('host:5353/udp', 'guest:172.17.0.2:53');
    t.equal(await host.output(dig('127.0.0.1', 5353, 'web.test')), ANSWER);
  },
  options,
);

onBothBackEnds(
  t,
  'a host and a guest with IPv6 disabled',
  async (t, io) => {
    const deployment = await Deployment.create(t, io, { ipv6: false });
    const { host, guest } = deployment;
    for (const machine of [host, guest]) t.equal(await machine.output(['ip', '-6', 'address']), '');
    await startNginx(guest, 'the guest');
    await startNginx(host, 'the host', '127.0.0.1:3000');
    await startDnsmasq(guest, [RECORD]);

    await deployment.exposePort('host:8080', 'guest:80');
    t.equal(await host.output(curl('http://127.0.0.1:8080/')), 'the guest');
    const anyPort = portOf((await deployment.exposePort('host:0', 'guest:80')).stdout.split(' ')[0]);
    t.equal(await host.output(curl(`http://127.0.0.1:${anyPort}/`)), 'the guest');
    await deployment.exposePort('host:5353/udp', 'guest:53');
    t.equal(await host.output(dig('127.0.0.1', 5353, 'web.test')), ANSWER);
    await deployment.exposePort('guest:3000', 'host:3000');
    t.equal(await guest.output(curl('http://127.0.0.1:3000/')), 'the host');

    t.match(
      await deployment.portmux('expose', 'host:[::1]:8081', 'guest:80'),
      { code: 1, stderr: /cannot listen on \[::1\]:8081/ },
      'asking for ::1 by name fails',
    );

    await deployment.exposePort('host:8082', 'guest:81');
    t.not((await host.run(curl('http://127.0.0.1:8082/'))).code, 0);
    const [warning] = await deployment.hostProgram.says('^.*"level":40.*guest:81.*$');
    t.match(warning, /refused/, 'a dial that fails is blamed on the missing server, not on the missing ::1');
  },
  options,
);
