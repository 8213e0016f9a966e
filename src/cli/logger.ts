/**
 * The commands' log: readable on a terminal, and pino's JSON otherwise.
 *
 * A log that cannot be written must not stop the flows. So a line that does not fit, into a full pipe or a full disk,
 * is dropped.
 */

import type { Writable } from 'node:stream';
import { isatty } from 'node:tty';
import pino from 'pino';
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Logger } from '../base/log.js';
import { fileWriter } from './log-file.js';

export interface LogOptions {
  logLevel: string;
  logFile?: string;
  logSize?: number;
}

type Write = (line: string) => void;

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

export async function createLogger({ logLevel, logFile, logSize }: LogOptions, stderr: Writable): Promise<Logger> {
  if (logSize !== undefined && logFile === undefined) {
    throw new PortmuxError(
      'BAD_OPTION',
      '--log-size needs --log-file',
      'For example: --log-file portmux.log --log-size 10M',
    );
  }
  const write = logFile === undefined ? await stderrWriter(stderr) : fileWriter(logFile, logSize);
  return pino<never>({ level: logLevel, base: { pid: process.pid } }, { write });
}
