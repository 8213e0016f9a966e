import { Command } from 'commander';
import { defaultControlPath } from '../control/socket-path.js';
import { parsePublish } from '../forward/publish.js';
import type { PolicyOptions } from '../policy/options.js';
import { CONTROL_HELP, pathValue } from './client-options.js';
import { type DaemonOptions, runDaemon, withChannelOptions, withLogOptions } from './daemon.js';
import { withExamples } from './main.js';
import { withForwardOptions, withPolicyOptions } from './network-options.js';

interface Options extends DaemonOptions, PolicyOptions {
  publish?: string[];
}

async function host(options: Options): Promise<void> {
  const forwards = (options.publish ?? []).flatMap(parsePublish);
  await runDaemon(options, async (settings) => {
    const { startHostWith } = await import('../host/host.js');
    return startHostWith(
      { ...options, ...settings, control: options.control ?? defaultControlPath({ create: true }) },
      forwards,
    );
  });
}

export function hostCommand(): Command {
  const command = withChannelOptions(new Command('host').description('listen on the host, and forward to the agent'));
  command.option('--exec <command>', 'run this shell command as the channel, and again when it ends');
  withForwardOptions(command).option('--outbound', 'dial the outside for a guest whose agent has --nic');
  withPolicyOptions(command).option('--control <path>', CONTROL_HELP, pathValue);
  return withExamples(
    withLogOptions(command).action(host),
    'portmux host --listen unix:/tmp/vm.sock -p 8080:80',
    'portmux host --exec "ssh vm portmux agent --stdio"',
    'portmux host --listen unix:/tmp/vm.sock --outbound --allow-host 5432',
  );
}
