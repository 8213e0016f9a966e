// vpnkit's own clients against the control socket of `portmux host`.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { onBothBackEnds, Setup } from '../support/commands.js';
import { inOwnNetwork } from '../support/own-network.js';
import { lacking } from '../support/programs.js';
import { askUdp, dial, echoServer, exchange, readAll, udpEchoServer, udpSocket } from '../support/sockets.js';
import { vpnkitExposePort, vpnkitListPorts } from '../support/vpnkit-programs.js';

const SUCCESS = '0\n';

function portArgs(proto, hostPort, containerPort) {
  const host = ['-host-ip', '127.0.0.1', '-host-port', hostPort];
  return ['-proto', proto, ...host, '-container-ip', '127.0.0.1', '-container-port', containerPort];
}

async function listed(t, setup) {
  const { code, stdout, stderr } = await vpnkitListPorts(t, setup.control);
  if (code !== 0) throw new Error(`vpnkit-list-ports failed: ${stdout}${stderr}`);
  return stdout.split('\n').filter(Boolean).sort();
}

inOwnNetwork(
  t,
  import.meta.url,
  () => {
    onBothBackEnds(t, 'vpnkit-expose-port holds TCP, UDP and Unix forwards until it is signalled', async (t, io) => {
      const setup = await Setup.connected(t, io);
      const [from, to] = ['from.sock', 'to.sock'].map((name) => join(setup.folder, name));
      await Promise.all([echoServer(t, { port: 80 }), udpEchoServer(t, '127.0.0.1', 53), echoServer(t, { path: to })]);
      t.strictSame(await listed(t, setup), []);

      const holders = [
        portArgs('tcp', 8080, 80),
        portArgs('udp', 5353, 53),
        ['-proto', 'unix', '-host-path', from, '-container-path', to],
      ].map((args) => vpnkitExposePort(t, setup.control, ...args));
      for (const holder of holders) t.equal(await holder.result, SUCCESS);
      t.equal(await exchange(t, 8080, 'by TCP'), 'by TCP');
      t.equal(String((await askUdp(await udpSocket(t), 'by UDP', 5353)).bytes), 'by UDP');
      t.equal(await exchange(t, { path: from }, 'by path'), 'by path');
      t.strictSame(await listed(t, setup), [
        'tcp forward from 127.0.0.1:8080 to 127.0.0.1:80',
        'udp forward from 127.0.0.1:5353 to 127.0.0.1:53',
        `unix forward from ${from} to ${to}`,
      ]);
      t.equal((await setup.json('ls')).length, 3);

      for (const holder of holders) t.equal((await holder.stop()).code, 0);
      t.strictSame(await listed(t, setup), []);
      t.equal((await readAll(dial(t, 8080))).ending, 'ECONNREFUSED');
      t.notOk(existsSync(from));
    });

    onBothBackEnds(t, 'vpnkit-expose-port passes on why a port cannot be had', async (t, io) => {
      const setup = await Setup.connected(t, io);
      const { port } = await echoServer(t);
      const holder = vpnkitExposePort(t, setup.control, ...portArgs('tcp', port, 80));
      t.match(await holder.result, new RegExp(`^1\\n.*127\\.0\\.0\\.1:${port}.*in use`));
      t.equal((await holder.ended).code, 1);
      t.strictSame(await listed(t, setup), []);
    });

    onBothBackEnds(t, "vpnkit-list-ports shows portmux's own forwards, and its dump", async (t, io) => {
      const setup = await Setup.connected(t, io, ['-p', '127.0.0.1:8000-8001:9000-9001']);
      await echoServer(t, { port: 80 });
      const port = await setup.expose('host:0', 'guest:80');
      t.equal(await exchange(t, port, 'hello'), 'hello');
      // `<nil>` is how Go prints an address that was left out.
      t.strictSame(await listed(t, setup), [
        'tcp forward from 127.0.0.1:8000 to <nil>:9000',
        'tcp forward from 127.0.0.1:8001 to <nil>:9001',
        `tcp forward from <nil>:${port} to <nil>:80`,
      ]);
      t.match(await vpnkitListPorts(t, setup.control, '-debug'), { code: 0, stderr: /Open.*\b80\b/i });
    });
  },
  { skip: lacking('vpnkit-expose-port', 'vpnkit-list-ports') },
);
