/**
 * The options that `run` shares with `host` or with `agent`.
 */
import type { Command } from 'commander';
import { DEFAULT_MTU } from '../base/network.js';
import { numberValue, pathValue } from './client-options.js';

function repeated(text: string, all: string[] = []): string[] {
  return [...all, text];
}

export function withForwardOptions(command: Command): Command {
  return command.option('-p, --publish <ports>', "a forward in Docker's syntax; may be repeated", repeated);
}

export function withPolicyOptions(command: Command): Command {
  return command
    .option('--allow-host <ports>', "open these ports of the host's loopback to the guest, at 10.0.2.2", repeated)
    .option('--dns <addr>', "ask this resolver, ADDR[:PORT], instead of the host's own; may be repeated", repeated);
}

export function withNicOptions(command: Command): Command {
  return command
    .option('--mtu <bytes>', `the MTU, from 1280 to 65520 (default: ${DEFAULT_MTU})`, numberValue)
    .option('--pcap <file>', "write the NIC's frames to this file", pathValue);
}
