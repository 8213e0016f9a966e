import { Command } from 'commander';
import { pathValue } from './client-options.js';
import { type DaemonOptions, runDaemon, withChannelOptions, withLogOptions } from './daemon.js';
import { withExamples } from './main.js';

interface Options extends DaemonOptions {
  name?: string;
}

export function agentCommand(): Command {
  const command = withChannelOptions(new Command('agent').description("dial the guest's servers for the host"))
    .option('--name <name>', 'the name of this guest (default: "guest")')
    .option('--control <path>', 'open a control socket, for status, ls and dump', pathValue)
    .action((options: Options) =>
      runDaemon(options, async (settings) =>
        (await import('../agent/agent.js')).startAgent({ ...settings, name: options.name }),
      ),
    );
  return withExamples(withLogOptions(command), 'portmux agent --connect unix:/tmp/vm.sock', 'portmux agent --stdio');
}
