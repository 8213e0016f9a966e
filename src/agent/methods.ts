/**
 * The control messages that an agent answers.
 */
import { type Destination, MAX_PORT, type Side, toDestination } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import { isDomainName } from '../base/network.js';
import { explainingFaults } from '../base/spelling.js';
import { isIntegerIn } from '../base/untrusted.js';
import type { Dialer } from '../flow/dialer.js';
import { checkSpec, type Endpoint } from '../forward/endpoint.js';
import { isListening } from '../forward/probe.js';
import type { Method, Methods } from '../mux/requests.js';
import type { ReverseListeners } from './reverse-listeners.js';

function readDestination(value: unknown): Destination {
  const destination = toDestination(value);
  if (!destination) throw new PortmuxError('BAD_REQUEST', 'a destination is missing or malformed');
  return destination;
}

function readEndpoint(side: Side, value: unknown, count: unknown = 1): Endpoint {
  const first = readDestination(value);
  const most = first.protocol === 'unix' || first.port === 0 ? 1 : MAX_PORT - first.port + 1;
  if (!isIntegerIn(count, 1, most)) throw new PortmuxError('BAD_REQUEST', 'the count of ports is out of range');
  return { side, first, count };
}

export function agentMethods(
  listeners: ReverseListeners,
  sockets: Dialer,
  setSearchDomains: (domains: string[]) => void,
): Methods {
  const methods: Record<string, Method> = {
    async listen({ from, to, count }) {
      const spec = { from: readEndpoint('guest', from, count), to: readEndpoint('host', to, count) };
      const { first } = await listeners.listen(explainingFaults('bad forward', undefined, () => checkSpec(spec)));
      return first.protocol === 'unix' ? {} : { port: first.port };
    },
    async unlisten({ from, count }) {
      await listeners.unlisten(readEndpoint('guest', from, count));
      return {};
    },
    async prune() {
      await listeners.prune();
      return {};
    },
    network({ search }) {
      setSearchDomains(Array.isArray(search) ? search.filter(isDomainName) : []);
      return {};
    },
    probe: async ({ destination }) => ({ listening: await isListening(sockets, readDestination(destination)) }),
  };
  return new Map(Object.entries(methods));
}
