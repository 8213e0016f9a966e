// Everyday programs through forwards, with host and guest in different network namespaces.
import { readFileSync, readlinkSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { ORDINARY_USER_ID } from '../../bench/system/namespace.js';
import { onBothBackEnds } from '../support/commands.js';
import { Deployment } from '../support/deployment.js';
import { lackingMachines, userFolder } from '../support/namespaces.js';
import { fileSha256, writeNoiseFile } from '../support/noise.js';
import { curl, dig, startDnsmasq, startNginx, startRedis, startSshd } from '../support/servers.js';
import { eventually } from '../support/sockets.js';

const CURL_COULD_NOT_CONNECT = 7;
const GIGABYTE = 1_000_000_000;

const needs = (...tools) => ({ skip: lackingMachines(...tools) });
const networkOf = (program) => readlinkSync(`/proc/${program.pid}/ns/net`);

onBothBackEnds(
  t,
  'host and agent run without privileges, each in its own network',
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const programs = [deployment.hostProgram, deployment.agentProgram];
    for (const { pid } of programs) {
      const status = readFileSync(`/proc/${pid}/status`, 'utf8');
      t.match(status, new RegExp(`^Uid:(\\s${ORDINARY_USER_ID}){4}$`, 'm'));
      t.match(status, /^CapEff:\s0+$/m);
    }
    t.equal(new Set([process, ...programs].map(networkOf)).size, 3);
    t.has(JSON.parse((await deployment.portmux('status', '--json')).stdout), { io, connected: true });
  },
  needs(),
);

onBothBackEnds(
  t,
  'curl reaches nginx for as long as expose-port runs',
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const { host, guest, folder } = deployment;
    const files = await startNginx(guest, 'the guest');
    const hash = await writeNoiseFile(join(files, 'large'), 20_000_000);
    t.equal((await host.run(curl('http://127.0.0.1:80/'))).code, CURL_COULD_NOT_CONNECT, 'there is no other way in');

    const holder = await deployment.exposePort('host:8080', 'guest:80');
    t.equal(holder.stdout, 'host:8080 -> guest:80\n');
    t.equal(await host.output(curl('http://127.0.0.1:8080/')), 'the guest');
    t.equal(await host.output(curl('http://[::1]:8080/')), 'the guest');
    t.equal(
      await host.output(curl('--write-out', ' %{num_connects}\n', 'http://127.0.0.1:8080/', 'http://127.0.0.1:8080/')),
      'the guest 1\nthe guest 0\n',
      'a second request uses the same connection',
    );
    await host.output(curl('--output', join(folder, 'copy'), 'http://127.0.0.1:8080/files/large'));
    t.equal(await fileSha256(join(folder, 'copy')), hash);

    await holder.stop();
    await eventually(async () => !(await host.listensOn(8080)));
    t.equal((await host.run(curl('http://127.0.0.1:8080/'))).code, CURL_COULD_NOT_CONNECT);
  },
  needs('curl', 'nginx'),
);

onBothBackEnds(
  t,
  'curl --unix-socket',
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const [near, far] = ['host.sock', 'guest.sock'].map((name) => join(deployment.folder, name));
    await startNginx(deployment.guest, 'the guest', far);
    await deployment.exposePort(`host:${near}`, `guest:${far}`);
    t.equal(await deployment.host.output(curl('--unix-socket', near, 'http://localhost/')), 'the guest');
  },
  needs('curl', 'nginx'),
);

onBothBackEnds(
  t,
  'curl in the guest reaches the host through a reverse forward',
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const { host, guest } = deployment;
    await startNginx(host, 'the host', '127.0.0.1:3000');
    t.equal((await guest.run(curl('http://127.0.0.1:3000/'))).code, CURL_COULD_NOT_CONNECT, 'there is no other way');
    await deployment.exposePort('guest:3000', 'host:3000');
    t.equal(await guest.output(curl('http://127.0.0.1:3000/')), 'the host');
  },
  needs('curl', 'nginx'),
);

onBothBackEnds(
  t,
  'dig over UDP',
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const { host, guest } = deployment;
    await startDnsmasq(guest, ['--host-record=web.test,192.0.2.80,2001:db8::80']);
    await deployment.exposePort('host:5353/udp', 'guest:53/udp');
    t.equal(await host.output(dig('127.0.0.1', 5353, 'web.test', 'A')), '192.0.2.80\n');
    t.equal(await host.output(dig('::1', 5353, 'web.test', 'AAAA')), '2001:db8::80\n');
    t.notOk(await host.listensOn(5353), 'the TCP port stays closed');
  },
  needs('dig', 'dnsmasq'),
);

onBothBackEnds(
  t,
  'redis-cli stores and reads data, and a subscriber hears another client',
  async (t, io) => {
    const { host, guest } = await Deployment.create(t, io, { hostArgs: ['-p', '16379:6379'] });
    await startRedis(guest);
    const forwarded = ['redis-cli', '-h', '127.0.0.1', '-p', 16379];

    const loader = host.start([...forwarded, '--pipe']);
    loader.child.stdin.end(Array.from({ length: 50_000 }, (_, i) => `SET key:${i} value:${i}\r\n`).join(''));
    t.match(await loader.ended, { code: 0, stdout: /errors: 0, replies: 50000/ });
    t.equal(await guest.output(['redis-cli', '-h', '127.0.0.1', '-p', 6379, 'DBSIZE']), '50000\n');
    t.equal(await host.output([...forwarded, 'GET', 'key:49999']), 'value:49999\n');

    const subscriber = host.start([...forwarded, 'SUBSCRIBE', 'news']);
    await subscriber.says('^subscribe$');
    t.equal(await host.output([...forwarded, 'PUBLISH', 'news', 'it works']), '1\n');
    await subscriber.says('^it works$');
  },
  needs('redis-cli', 'redis-server'),
);

onBothBackEnds(
  t,
  'an ssh login',
  async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const login = await startSshd(deployment.guest);
    await deployment.exposePort('host:2222', 'guest:22');

    const shell = deployment.host.start(['ssh', ...login, '-T', '-p', 2222, '127.0.0.1']);
    shell.child.stdin.write('readlink /proc/self/ns/net\n');
    const [network] = await shell.says('^net:\\[\\d+\\]');
    t.equal(network, networkOf(deployment.agentProgram), 'the shell runs in the guest');
    shell.child.stdin.end('exit 42\n');
    t.equal((await shell.ended).code, 42);
  },
  needs('ssh', 'sshd', 'ssh-keygen'),
);

t.test('scp of 1 GB', needs('scp', 'ssh', 'sshd', 'ssh-keygen'), async (t) => {
  const folder = userFolder(t);
  const [original, copy] = ['original', 'copy'].map((name) => join(folder, name));
  const hash = await writeNoiseFile(original, GIGABYTE);

  onBothBackEnds(t, 'has the same SHA-256 in each direction', async (t, io) => {
    const deployment = await Deployment.create(t, io);
    const login = await startSshd(deployment.guest);
    await deployment.exposePort('host:2222', 'guest:22');
    const directions = {
      'to the guest': [original, `127.0.0.1:${copy}`],
      'to the host': [`127.0.0.1:${original}`, copy],
    };
    for (const [direction, paths] of Object.entries(directions)) {
      await deployment.host.output(['scp', ...login, '-P', 2222, ...paths]);
      t.equal(await fileSha256(copy), hash, direction);
      rmSync(copy);
    }
    const { flows } = JSON.parse((await deployment.portmux('status', '--json')).stdout);
    t.ok(flows.bytesToServers > GIGABYTE && flows.bytesToClients > GIGABYTE, 'both crossed the channel', { flows });
  });
});
