import { Command } from 'commander';
import { agentCommand } from './agent.js';
import { dumpCommand } from './dump.js';
import { exposeCommand } from './expose.js';
import { hostCommand } from './host.js';
import { lsCommand } from './ls.js';
import { withExamples } from './main.js';
import { statusCommand } from './status.js';
import { unexposeCommand } from './unexpose.js';

export function portmuxProgram(): Command {
  const program = new Command('portmux').description('Forward TCP, UDP and Unix sockets between a host and a guest.');
  for (const make of [
    hostCommand,
    agentCommand,
    exposeCommand,
    unexposeCommand,
    lsCommand,
    statusCommand,
    dumpCommand,
  ]) {
    program.addCommand(make());
  }
  return withExamples(
    program,
    'portmux host --listen unix:/tmp/vm.sock',
    'portmux agent --connect unix:/tmp/vm.sock',
    'portmux expose host:8080 guest:80',
  );
}
