/**
 * The agent: it dials whatever the host asks for, and listens for the host's reverse forwards.
 */
import { PortmuxError } from '../base/errors.js';
import { printable } from '../base/untrusted.js';
import { DEFAULT_GUEST_NAME } from '../channel/link.js';
import { type Running, Service, type ServiceOptions } from '../service/service.js';
import { agentMethods } from './methods.js';
import { ReverseListeners } from './reverse-listeners.js';

export interface AgentOptions extends Omit<ServiceOptions, 'exec'> {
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

/** Resolves once its sockets are open. The host may come before or after. */
export async function startAgent(options: AgentOptions): Promise<Agent> {
  const { name = DEFAULT_GUEST_NAME } = options;
  if (!NAME.test(name)) {
    const hint = 'Use up to 63 letters, digits, dots, dashes and underscores, as in --name db-1.';
    throw new PortmuxError('BAD_OPTION', `"${printable(name)}" cannot be a guest's name`, hint);
  }
  const service = await Service.create('agent', { ...options, exec: undefined }, name);
  const listeners = new ReverseListeners(service);
  return service.start({
    intake: service.intake(service.sockets, 'guest'),
    methods: agentMethods(listeners, service.sockets),
    onUp: () => {},
    onDown: (error) => listeners.onDown(error),
    stop: () => listeners.closeAll(),
    controlled: { list: () => listeners.list(), expose: refuseChange, unexpose: refuseChange },
  });
}
