import { Command } from 'commander';
import { defaultControlPath } from '../control/socket-path.js';
import { parsePublish } from '../forward/publish.js';
import type { VmOptions } from '../host/vm-options.js';
import type { PolicyOptions } from '../policy/options.js';
import { CONTROL_HELP, pathValue } from './client-options.js';
import { type DaemonOptions, runDaemon, withChannelOptions, withLogOptions } from './daemon.js';
import { withExamples } from './main.js';
import { withForwardOptions, withNicOptions, withPolicyOptions } from './network-options.js';

interface Options extends DaemonOptions, PolicyOptions, VmOptions {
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
  command
    .option('--exec <command>', 'run this shell command as the channel, and again when it ends')
    .option('--via <command>', 'send the agent through this command, which followed by `sh` gives a shell in the guest')
    .option('--vm <addr>', "serve a guest with no agent: take its hypervisor's frames at unix:PATH or unixgram:PATH");
  withForwardOptions(command).option('--outbound', 'dial the outside for a guest whose agent has --nic');
  withNicOptions(withPolicyOptions(command)).option('--control <path>', CONTROL_HELP, pathValue);
  return withExamples(
    withLogOptions(command).action(host),
    'portmux host --listen unix:/tmp/vm.sock -p 8080:80',
    'portmux host --via "ssh vm" -p 8080:80',
    'portmux host --vm unix:/tmp/net.sock -p 2222:22',
    'portmux host --listen unix:/tmp/vm.sock --outbound --allow-host 5432',
  );
}
