// `npm start`: a host and an agent on this machine, and a small web server as the guest's service.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

const folder = mkdtempSync(join(tmpdir(), 'portmux-demo-'));
const socket = (name) =>
  process.platform === 'win32' ? `\\\\.\\pipe\\portmux-demo-${process.pid}-${name}` : join(folder, `${name}.sock`);
const [channel, control] = [socket('channel'), socket('control')];
const children = [];
let stopping = false;

async function stop(exitCode) {
  if (stopping) return;
  stopping = true;
  for (const { child, ended } of children.reverse()) {
    child.kill();
    await ended;
  }
  rmSync(folder, { recursive: true, force: true });
  process.exit(exitCode);
}

function start(command, ...args) {
  console.log(`$ ${command} ${args.join(' ')}`);
  const script = fileURLToPath(new URL(`../dist/${command}.cjs`, import.meta.url));
  const child = spawn(process.execPath, [script, ...args], { stdio: ['ignore', 'pipe', 'inherit'] });
  children.push({ child, ended: once(child, 'exit') });
  // Ctrl-C reaches the children too, and one of them may be gone before this script hears of it.
  child.on('exit', () => setTimeout(stop, 100, 1));
  return child;
}

async function hostAnswers() {
  const probe = connect(control);
  return once(probe, 'connect').then(
    () => Boolean(probe.destroy()),
    () => false,
  );
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop(0));

const web = createServer((_request, response) => response.end('Hello from the guest, through portmux.\n'));
await once(web.listen(0, '127.0.0.1'), 'listening');

start('portmux', 'host', '--listen', `unix:${channel}`, '--control', control, '--log-level', 'warn');
start('portmux', 'agent', '--connect', `unix:${channel}`, '--log-level', 'warn');
while (!(await hostAnswers())) await delay(20);
const holder = start('expose-port', 'host:0', `guest:${web.address().port}`, '--wait', '--control', control);
const [line] = await once(createInterface({ input: holder.stdout }), 'line');

console.log(`${line}

The guest's web server is at http://127.0.0.1:${/\d+/.exec(line)[0]}/

Look around with: node dist/portmux.cjs status --control ${control}
Press Ctrl-C to stop.`);
