/**
 * The dialer for the flows that a guest begins on its NIC. It judges the very address that it then dials.
 *
 *   the DNS address   the resolver
 *   the gateway       the host's loopback, on the ports that are allowed
 *   all else          a socket of the host, unless the address is one of the closed kinds
 */
import ipaddr from 'ipaddr.js';
import type { Destination, PortDestination } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import { DNS_PORT, IPV4_NETWORK, SUBNETS } from '../base/network.js';
import { connectToResolver } from '../dns/connections.js';
import { Resolver } from '../dns/resolver.js';
import type { Dialer } from '../flow/dialer.js';
import { type Connection, FailedConnection } from '../io/connection.js';
import type { PolicyRules } from './options.js';

const LOOPBACK = "the host's loopback is closed to the guest";

/** Addresses are canonical here, so an IPv4-mapped one is IPv4. */
const CLOSED_BLOCKS = Object.entries({
  '127.0.0.0/8': LOOPBACK,
  // A dial to the unspecified address reaches the loopback.
  '0.0.0.0/8': LOOPBACK,
  // That address and ::1, with the obsolete IPv4-compatible ones.
  '::/96': LOOPBACK,
  // Clouds keep a machine's credentials at such an address.
  '169.254.0.0/16': 'link-local addresses are closed to the guest',
  'fe80::/10': 'link-local addresses are closed to the guest',
  // Those of AWS and of Google Cloud, where IPv6 is all that a machine has.
  'fd00:ec2::/32': "a cloud's metadata service is closed to the guest",
  'fd20:ce::254/128': "a cloud's metadata service is closed to the guest",
  '224.0.0.0/4': 'multicast is not carried',
  'ff00::/8': 'multicast is not carried',
  '255.255.255.255/32': 'broadcast is not carried',
  ...Object.fromEntries(
    SUBNETS.map(({ prefix, prefixLength }) => [`${prefix}/${prefixLength}`, "it is on the guest's own network"]),
  ),
}).map(([block, reason]) => ({ block: ipaddr.parseCIDR(block), reason }));

function whyClosed(text: string): string | undefined {
  const address = ipaddr.process(text);
  return CLOSED_BLOCKS.find(({ block }) => block[0].kind() === address.kind() && address.match(block))?.reason;
}

function refusal(reason: string, hint?: string): Connection {
  return new FailedConnection(new PortmuxError('NOT_ALLOWED', `refused, since ${reason}`, hint));
}

export class Outbound implements Dialer {
  readonly resolver: Resolver;
  private readonly sockets: Dialer;
  private readonly rules: PolicyRules;

  constructor(sockets: Dialer, rules: PolicyRules) {
    this.sockets = sockets;
    this.rules = rules;
    this.resolver = new Resolver({ sockets, servers: rules.nameServers });
  }

  dial(destination: Destination): Connection {
    if (destination.protocol === 'unix' || destination.address === undefined)
      return refusal('no reverse forward allows it');
    const { protocol, address, port } = destination;
    if (SUBNETS.some(({ gateway }) => gateway === address)) return this.dialHost(destination);
    if (!this.rules.outbound) {
      const hint = 'To give the guest a network, start the host with --outbound.';
      return refusal('no reverse forward allows it and the host has no --outbound', hint);
    }
    if (protocol !== 'icmp' && port === DNS_PORT && SUBNETS.some(({ dns }) => dns === address)) {
      return connectToResolver(this.resolver, protocol);
    }
    const reason = protocol !== 'icmp' && port === 0 ? 'port 0 cannot be dialled' : whyClosed(address);
    if (reason === undefined) return this.sockets.dial(destination);
    const canBeOpened = reason === LOOPBACK && port !== 0;
    return refusal(reason, canBeOpened ? `Add --allow-host ${port}, and dial ${IPV4_NETWORK.gateway}.` : undefined);
  }

  private dialHost({ protocol, port }: PortDestination): Connection {
    const isAllowed =
      protocol !== 'icmp' &&
      this.rules.hostPorts.some(
        (range) => (range.protocol ?? protocol) === protocol && port >= range.port && port < range.port + range.count,
      );
    return isAllowed
      ? this.sockets.dial({ protocol, port })
      : refusal(LOOPBACK, port === 0 ? undefined : `To open that port, add --allow-host ${port}.`);
  }
}
