import { Command } from 'commander';
import { defaultControlPath } from '../control/socket-path.js';
import { parsePublish } from '../forward/publish.js';
import { CONTROL_HELP, pathValue } from './client-options.js';
import { type DaemonOptions, runDaemon, withChannelOptions, withLogOptions } from './daemon.js';
import { withExamples } from './main.js';

interface Options extends DaemonOptions {
  publish?: string[];
}

export function hostCommand(): Command {
  const command = withChannelOptions(new Command('host').description('listen on the host, and forward to the agent'))
    .option('--exec <command>', 'run this shell command as the channel, and again when it ends')
    .option('-p, --publish <ports>', "a forward in Docker's syntax; may be repeated", (text, all: string[] = []) => [
      ...all,
      text,
    ])
    .option('--control <path>', CONTROL_HELP, pathValue)
    .action(async (options: Options) => {
      const forwards = (options.publish ?? []).flatMap(parsePublish);
      await runDaemon(options, async (settings) => {
        const { startHostWith } = await import('../host/host.js');
        return startHostWith(
          { ...settings, control: options.control ?? defaultControlPath({ create: true }) },
          forwards,
        );
      });
    });
  return withExamples(
    withLogOptions(command),
    'portmux host --listen unix:/tmp/vm.sock -p 8080:80',
    'portmux host --exec "ssh vm portmux agent --stdio"',
  );
}
