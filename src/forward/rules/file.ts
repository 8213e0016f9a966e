/**
 * `--forwards FILE`. Its content says whether it is Compose's or libvirt's.
 */
import { open } from 'node:fs/promises';
import { PortmuxError, toPortmuxError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { decodeText } from '../../base/text-file.js';
import { printable } from '../../base/untrusted.js';
import { FileFault, type FileRule } from './file-fault.js';
import type { Rule } from './rule.js';

/** One byte more than is allowed, at the most, so that a device without end is refused too. A FIFO may keep it waiting, while flows go on. */
async function readBounded(path: string): Promise<Buffer> {
  const bytes = Buffer.alloc(LIMITS.forwardsFileBytes + 1);
  const file = await open(path);
  try {
    let length = 0;
    for (let count = 1; count > 0 && length < bytes.length; length += count)
      count = (await file.read(bytes, length, bytes.length - length, null)).bytesRead;
    return bytes.subarray(0, length);
  } finally {
    await file.close();
  }
}

async function parseText(text: string): Promise<FileRule[]> {
  if (text.trimStart().startsWith('<') && !text.trimStart().startsWith('<<'))
    return (await import('./libvirt.js')).parseLibvirt(text);
  return (await import('./compose.js')).parseCompose(text, process.env);
}

export async function readForwardsFile(path: string): Promise<Rule[]> {
  const hint = 'It takes a Compose file with ports:, or a libvirt domain or <interface> with <portForward>.';
  let bytes: Buffer;
  try {
    bytes = await readBounded(path);
  } catch (error) {
    const reason = (error as NodeJS.ErrnoException).code === 'ENOENT' ? 'no such file' : toPortmuxError(error).message;
    throw new PortmuxError(
      'IO_ERROR',
      printable(`cannot read ${path}: ${reason}`),
      'Give --forwards a file that you may read.',
    );
  }
  if (bytes.length > LIMITS.forwardsFileBytes) {
    throw new PortmuxError(
      'BAD_FILE',
      printable(`${path} is larger than ${LIMITS.forwardsFileBytes / 1024} KiB`),
      hint,
    );
  }
  try {
    const rules = await parseText(decodeText(bytes));
    if (rules.length > LIMITS.rules)
      throw new FileFault(rules[LIMITS.rules]?.line ?? 1, `it has more than ${LIMITS.rules} forwards`);
    return rules.map(({ line, spec }) => ({ origin: `${path}:${line}`, spec }));
  } catch (error) {
    // Any other is the parser's own, for nesting that is too deep.
    const place = error instanceof FileFault ? `${path}:${error.line}` : path;
    throw new PortmuxError('BAD_FILE', printable(`${place}: ${(error as Error).message}`), hint);
  }
}
