/**
 * The guest's network. It is the same for every guest, so nothing about it has to be agreed over the channel.
 */
import { PortmuxError } from './errors.js';
import { isIntegerIn } from './untrusted.js';

export interface Subnet {
  readonly prefix: string;
  readonly prefixLength: number;
  readonly guest: string;
  /** It also stands for the host's loopback. */
  readonly gateway: string;
  readonly dns: string;
}

export const IPV4_NETWORK: Subnet = {
  prefix: '10.0.2.0',
  prefixLength: 24,
  guest: '10.0.2.15',
  gateway: '10.0.2.2',
  dns: '10.0.2.3',
};

export const IPV6_NETWORK: Subnet = {
  prefix: 'fd00::',
  prefixLength: 64,
  guest: 'fd00::15',
  gateway: 'fd00::2',
  dns: 'fd00::3',
};

export const SUBNETS: readonly Subnet[] = [IPV4_NETWORK, IPV6_NETWORK];
export const GATEWAY_NAMES: readonly string[] = ['host.containers.internal', 'host.docker.internal'];
export const DNS_PORT = 53;

/** With `--link-guests`, the other guests have the addresses of the network from this number on. */
export const FIRST_LINKED_NUMBER = 128;
export const LINKED_DOMAIN = 'portmux.internal';

export function linkedAddress(index: number): string {
  return IPV4_NETWORK.prefix.replace(/\d+$/, `${FIRST_LINKED_NUMBER + index}`);
}

export const DEFAULT_MTU = 1500;
/** The least that IPv6 allows. */
const MIN_MTU = 1280;
/** The largest multiple of 4 that a TAP device takes. */
const MAX_MTU = 65_520;

export function checkMtu(mtu: unknown = DEFAULT_MTU): number {
  if (isIntegerIn(mtu, MIN_MTU, MAX_MTU)) return mtu;
  throw new PortmuxError(
    'BAD_OPTION',
    `the MTU must be a whole number from ${MIN_MTU} to ${MAX_MTU}`,
    `For example: --mtu ${MAX_MTU}`,
  );
}

/** Whether the text can be a search domain in DHCP, in a router advertisement and in resolv.conf. */
export function isDomainName(text: unknown): text is string {
  return typeof text === 'string' && text.length <= 253 && /^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(text);
}
