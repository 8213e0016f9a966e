/**
 * What the commands that talk to a control socket share.
 */
import { type Command, InvalidArgumentError } from 'commander';
import type { ControlClient } from '../control/client.js';
import { defaultControlPath } from '../control/socket-path.js';

export interface ClientOptions {
  control?: string;
  json?: boolean;
}

export const CONTROL_HELP = 'the control socket (default: $PORTMUX_CONTROL, or one in a folder of your own)';

/** Parses an option. An empty path usually comes from a shell variable that was not set. */
export function pathValue(text: string): string {
  if (text === '') throw new InvalidArgumentError('It must be a path.');
  return text;
}

/** Parses an option. Whoever knows its range refuses what is no whole number. */
export function numberValue(text: string): number {
  return /^\d+$/.test(text) ? Number(text) : Number.NaN;
}

export function withClientOptions(command: Command): Command {
  return command.option('--control <path>', CONTROL_HELP, pathValue).option('--json', 'print the result as JSON');
}

export async function controlClient({ control }: ClientOptions): Promise<ControlClient> {
  const { ControlClient } = await import('../control/client.js');
  return new ControlClient(control ?? defaultControlPath({ create: false }));
}
