// The roles of talker.cjs, for a `Machine` or a `Guest`.
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { userFolder, userScript } from './namespaces.js';
import { ROOT } from './programs.js';

const talker = (...args) => [...userScript(join(ROOT, 'test/support/talker.cjs')), ...args];

/** The command line of a server that sends back what it gets, and then a full stop. */
export function echoing(address, port) {
  return talker('echo', address, port);
}

/** Sends the parts in one write, and half-closes. Resolves with `{ bytes, text, ending }`. */
export async function talk(t, machine, port, ...parts) {
  const path = join(userFolder(t), 'bytes');
  writeFileSync(path, Buffer.concat(parts.map((part) => Buffer.from(part))));
  chmodSync(path, 0o666);
  const ending = await machine.output(talker('talk', '127.0.0.1', port, path));
  const bytes = readFileSync(path);
  return { bytes, text: bytes.toString('latin1'), ending };
}
