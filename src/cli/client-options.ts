/**
 * What the commands that talk to a control socket share.
 */
import type { Command } from 'commander';
import type { ControlClient } from '../control/client.js';
import { defaultControlPath } from '../control/socket-path.js';

export interface ClientOptions {
  control?: string;
  json?: boolean;
}

export const CONTROL_HELP = 'the control socket (default: $PORTMUX_CONTROL, or one in a folder of your own)';

export function withClientOptions(command: Command): Command {
  return command.option('--control <path>', CONTROL_HELP).option('--json', 'print the result as JSON');
}

export async function controlClient({ control }: ClientOptions): Promise<ControlClient> {
  const { ControlClient } = await import('../control/client.js');
  return new ControlClient(control ?? defaultControlPath({ create: false }));
}
