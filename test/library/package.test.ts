// The library as another project gets it: from dist/, by the package's name.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { onBothBackEnds } from '../support/commands.js';
import { ROOT, run, tempFolder } from '../support/programs.js';

const PROGRAM = `
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import * as portmux from 'portmux';

const server = createServer((socket) => socket.end('hello')).listen(0, '127.0.0.1');
await once(server, 'listening');
const host: portmux.Host = await portmux.startHost({ listen: 'unix:channel.sock', control: 'control.sock' });
const agent: portmux.Agent = await portmux.startAgent({ connect: 'unix:channel.sock' });
const forward = await host.expose('host:0', \`guest:\${(server.address() as AddressInfo).port}\`);
console.log(await text(connect(forward.port ?? 0)), host.status().io, Object.keys(portmux).join());
// @ts-expect-error The declarations are real ones.
host.status().nothing;
await once(server.close(), 'close');
await Promise.all([host.close(), agent.close()]);
`;

const folder = tempFolder(t);

t.test('a TypeScript program compiles against the declarations', async (t) => {
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/portmux'));
  symlinkSync(join(ROOT, 'node_modules/@types'), join(folder, 'node_modules/@types'));
  writeFileSync(join(folder, 'program.mts'), PROGRAM);
  const tsc = [process.execPath, join(ROOT, 'node_modules/typescript/bin/tsc')];
  const options = ['--strict', '--module', 'nodenext', '--target', 'es2022', '--types', 'node'];
  const { code, stdout } = await run(t, [...tsc, ...options, 'program.mts'], { cwd: folder });
  t.strictSame([code, stdout], [0, '']);
});

onBothBackEnds(t, 'it runs, and the process ends by itself once all is closed', async (t, io) => {
  const { code, stdout, stderr } = await run(t, [process.execPath, 'program.mjs'], {
    cwd: folder,
    env: { PORTMUX_IO: io },
  });
  t.strictSame([code, stdout, stderr], [0, `hello ${io} PortmuxError,createMultiplexer,startAgent,startHost\n`, '']);
});
