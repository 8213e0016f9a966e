/**
 * The stack's own addresses, in the form in which packets are compared with them.
 */
import { LIMITS } from '../base/limits.js';
import { IPV4_NETWORK, IPV6_NETWORK, linkedAddress, type Subnet } from '../base/network.js';
import { Address } from './wire/address.js';

/** Locally administered; its last four bytes are the gateway's IPv4 address. */
export const GATEWAY_MAC = 0x0270_0a00_0202;
export const ALL_NODES_MAC = 0x3333_0000_0001;

function addressesOf({ prefix, guest, gateway, dns }: Subnet): Record<'prefix' | 'guest' | 'gateway' | 'dns', Address> {
  const { parse } = Address;
  return { prefix: parse(prefix), guest: parse(guest), gateway: parse(gateway), dns: parse(dns) };
}

export const IPV4 = addressesOf(IPV4_NETWORK);
export const IPV6 = addressesOf(IPV6_NETWORK);
/** Router advertisements have to come from a link-local address. */
export const ROUTER = Address.parse('fe80::2');
export const ALL_NODES = Address.parse('ff02::1');
export const BROADCAST = Address.parse('255.255.255.255');
const SUBNET_BROADCAST = Address.parse('10.0.2.255');

export function gatewayFor(address: Address): Address {
  return address.v6 ? IPV6.gateway : IPV4.gateway;
}

export function isOwn(address: Address): boolean {
  const { gateway, dns } = address.v6 ? IPV6 : IPV4;
  return address.equals(gateway) || address.equals(dns) || address.equals(ROUTER);
}

const LINKED = new Set(Array.from({ length: LIMITS.guests }, (_, index) => Address.parse(linkedAddress(index)).key()));

/** Whether the stack takes the frames for that address: its own, and those of other guests, which the host decides on. */
export function isBehindGateway(address: Address): boolean {
  return isOwn(address) || LINKED.has(address.key());
}

/** Whom to send a packet for that address to. IPv4 beyond the link, such as a container's, goes through the guest. */
export function nextHop(address: Address): Address {
  const key = address.key();
  return typeof key === 'number' && key >>> 8 !== (IPV4.prefix.key() as number) >>> 8 ? IPV4.guest : address;
}

/** Whether the address names one machine, so that it can be one end of a flow. */
export function isUnicast(address: Address): boolean {
  return !address.isGroup && !address.isUnspecified && !address.equals(SUBNET_BROADCAST);
}
