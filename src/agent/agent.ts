/**
 * The agent: it dials whatever the host asks for, listens for the host's reverse forwards, and with a NIC has the
 * host dial for the guest.
 */
import { PortmuxError } from '../base/errors.js';
import { printable } from '../base/untrusted.js';
import { DEFAULT_GUEST_NAME } from '../channel/link.js';
import { type ChannelOptions, planChannel } from '../channel/plan.js';
import { loadLinuxFor } from '../io/load.js';
import { linkAttachment, newLink } from '../service/link-attachment.js';
import { type Running, Service, type ServiceOptions } from '../service/service.js';
import type { GuestNetwork } from './guest-network.js';
import { agentMethods } from './methods.js';
import { type NicOptions, planNic } from './nic-options.js';
import { ReverseListeners } from './reverse-listeners.js';

export interface AgentOptions extends ServiceOptions, Omit<ChannelOptions, 'exec' | 'via'>, NicOptions {
  /** The guest's name, `guest` by default. A new agent takes over from one of the same name. */
  name?: string | undefined;
}

export type Agent = Running;

/** A DNS label, with underscores and dots as container names have them. */
const NAME = /^[a-z\d][\w.-]{0,62}$/i;

async function refuseChange(): Promise<never> {
  throw new PortmuxError(
    'NOT_ALLOWED',
    'this is an agent, and only the host may change forwards',
    'Run the command on the host.',
  );
}

/**
 * `onChannel` hears of each channel's beginning and end.
 * @internal
 */
export async function startAgentWith(options: AgentOptions, onChannel: (isUp: boolean) => void): Promise<Agent> {
  const { name = DEFAULT_GUEST_NAME } = options;
  if (!NAME.test(name)) {
    const hint = 'Use up to 63 letters, digits, dots, dashes and underscores, as in --name db-1.';
    throw new PortmuxError('BAD_OPTION', `"${printable(name)}" cannot be a guest's name`, hint);
  }
  const plan = planChannel({ ...options, exec: undefined, via: undefined });
  const nic = planNic(options);
  const service = await Service.create('agent', options);
  const link = newLink(service, 'agent', plan, name);
  const listeners = new ReverseListeners(service, link);
  let network: GuestNetwork | undefined;
  return service.start({
    attachment: linkAttachment(link, {
      intake: service.intake(service.sockets, 'guest'),
      methods: agentMethods(listeners, service.sockets, (domains) => network?.stack.setSearchDomains(domains)),
      onUp: () => onChannel(true),
      onDown(error) {
        listeners.onDown(error);
        onChannel(false);
      },
    }),
    forwards: { list: () => listeners.list(), expose: refuseChange, unexpose: refuseChange },
    async prepare() {
      if (!nic) return;
      await loadLinuxFor('--nic');
      const { openGuestNetwork } = await import('./guest-network.js');
      const path = await (await import('./channel-path.js')).channelPath(plan, service.log, options.signal);
      network = openGuestNetwork(nic, path, service.outboundIntake(link), service.log);
    },
    dropped: () => ({ ...network?.stack.dropped }),
    stop() {
      listeners.closeAll();
      network?.close();
    },
  });
}

/** Resolves once its sockets are open. The host may come before or after. */
export function startAgent(options: AgentOptions): Promise<Agent> {
  return startAgentWith(options, () => {});
}
