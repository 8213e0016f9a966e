/**
 * The commands' log: readable on a terminal, and pino's JSON otherwise.
 *
 * A log that cannot be written must not stop the flows. So a line that does not fit, into a full pipe or a full disk,
 * is dropped.
 */
import { openSync, writeSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { isatty } from 'node:tty';
import pino from 'pino';
import { PortmuxError, toPortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Logger } from '../base/log.js';

export interface LogOptions {
  logLevel: string;
  logFile?: string;
}

type Write = (line: string) => void;

function fileWriter(path: string): Write {
  let fd: number;
  try {
    fd = openSync(path, 'a', 0o600);
  } catch (error) {
    const hint = 'Give --log-file a path in a folder that exists and that you may write to.';
    throw new PortmuxError('IO_ERROR', `cannot open ${path}: ${toPortmuxError(error).message}`, hint);
  }
  return (line) => {
    try {
      writeSync(fd, line);
    } catch {
      // The disk is full. The next line is tried afresh.
    }
  };
}

async function stderrWriter(stderr: Writable): Promise<Write> {
  stderr.on('error', () => {});
  const format = isatty(2) ? await prettifier() : (line: string): string => line;
  return (line) => {
    if (stderr.writableLength < LIMITS.logBacklogBytes) stderr.write(format(line));
  };
}

async function prettifier(): Promise<(line: string) => string> {
  const { prettyFactory } = await import('pino-pretty');
  return prettyFactory({
    colorize: !process.env.NO_COLOR,
    translateTime: 'SYS:HH:MM:ss',
    ignore: 'pid',
    hideObject: true,
    messageFormat: ({ msg, code, hint }) => `${msg}${code ? ` [${code}]` : ''}${hint ? `\n${hint}` : ''}`,
  });
}

export async function createLogger({ logLevel, logFile }: LogOptions, stderr: Writable): Promise<Logger> {
  const write = logFile === undefined ? await stderrWriter(stderr) : fileWriter(logFile);
  return pino<never>({ level: logLevel, base: { pid: process.pid } }, { write });
}
