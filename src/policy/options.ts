/**
 * The options that say what a guest may reach, and their spelling.
 */
import { canonicalAddress } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import { DNS_PORT } from '../base/network.js';
import {
  explainingFaults,
  parseAddress,
  parsePorts,
  SpellingFault,
  splitLast,
  splitProtocol,
} from '../base/spelling.js';
import type { NameServer } from '../dns/system-files.js';

export interface PolicyOptions {
  /** Dial the outside for the guest, and serve its DNS. The host's loopback stays closed. */
  outbound?: boolean | undefined;
  /** Ports of the host's loopback that the guest reaches at the gateway's address: `5432`, `8000-8010,53/udp`. */
  allowHost?: readonly (string | number)[] | undefined;
  /** The resolvers to ask instead of the host's own: `192.0.2.53`, `127.0.0.1:5353`, `[::1]:5353`. */
  dns?: readonly string[] | undefined;
}

/** @internal */
export interface PortRange {
  /** Undefined for both. */
  readonly protocol: 'tcp' | 'udp' | undefined;
  readonly port: number;
  readonly count: number;
}

/** @internal */
export interface PolicyRules {
  readonly outbound: boolean;
  readonly hostPorts: readonly PortRange[];
  readonly nameServers: readonly NameServer[];
}

const LOCALHOST = '127.0.0.1';

function parsePortRange(text: string): PortRange {
  const [ports, protocol] = splitProtocol(text.trim());
  const range = parsePorts(ports);
  if (range.port === 0) throw new SpellingFault('port 0 cannot be dialled');
  return { protocol, ...range };
}

function parseNameServer(text: string): NameServer {
  const bare = text.toLowerCase() === 'localhost' ? LOCALHOST : canonicalAddress(text.replace(/^\[(.*)\]$/, '$1'));
  if (bare !== undefined) return { address: bare, port: DNS_PORT };
  const [addressText, portText] = splitLast(text);
  if (addressText === '') throw new SpellingFault(`"${text}" is not an IP address`);
  const address = parseAddress(addressText) ?? LOCALHOST;
  const { port, count, protocol } = parsePortRange(portText);
  if (count > 1 || protocol) throw new SpellingFault(`"${portText}" is not one port`);
  return { address, port };
}

function parseEach<T>(option: string, values: unknown, hint: string, parse: (text: string) => T): T[] {
  return [values ?? []]
    .flat()
    .map((value) => explainingFaults(`bad ${option} "${value}"`, hint, () => parse(`${value}`), 'BAD_OPTION'));
}

/** @internal */
export function parsePolicy({ outbound = false, allowHost, dns }: PolicyOptions): PolicyRules {
  const portsHint = 'Write it like --allow-host 5432, --allow-host 8000-8010,9000 or --allow-host 53/udp.';
  const dnsHint = 'Write it like --dns 192.0.2.53, --dns 127.0.0.1:5353 or --dns [::1]:5353.';
  const hostPorts = parseEach('--allow-host', allowHost, portsHint, (text) =>
    text.split(',').map(parsePortRange),
  ).flat();
  const nameServers = parseEach('--dns', dns, dnsHint, parseNameServer);
  if (nameServers.length > 0 && !outbound) {
    throw new PortmuxError('BAD_OPTION', '--dns needs --outbound', 'Add --outbound, which gives the guest its DNS.');
  }
  return { outbound, hostPorts, nameServers };
}
