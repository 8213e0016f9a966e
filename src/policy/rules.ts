/**
 * The rules of `--allow` and `--deny`: `CIDR[:PORTS]` or `NAME[:PORTS]`.
 */
import ipaddr from 'ipaddr.js';
import { canonicalAddress, type PortDestination } from '../base/destination.js';
import { isDomainName } from '../base/network.js';
import { parsePorts, SpellingFault, splitProtocol } from '../base/spelling.js';

type Block = [ipaddr.IPv4 | ipaddr.IPv6, number];

export interface PortRange {
  /** Undefined for both. */
  readonly protocol: 'tcp' | 'udp' | undefined;
  readonly port: number;
  readonly count: number;
}

export interface EgressRule {
  /** As it was typed, with its option. */
  readonly text: string;
  /** One of these two. A name that begins with a dot stands for all below it. */
  readonly block?: Block;
  readonly name?: string;
  /** Undefined for every port, and pings. */
  readonly ports: readonly PortRange[] | undefined;
}

export function parsePortRange(text: string): PortRange {
  const [ports, protocol] = splitProtocol(text.trim());
  const range = parsePorts(ports);
  if (range.port === 0) throw new SpellingFault('port 0 cannot be dialled');
  return { protocol, ...range };
}

export function hasPort(ranges: readonly PortRange[], { protocol, port }: PortDestination): boolean {
  return (
    protocol !== 'icmp' &&
    ranges.some(
      (range) => (range.protocol ?? protocol) === protocol && port >= range.port && port < range.port + range.count,
    )
  );
}

export function isInBlock(address: Block[0], block: Block): boolean {
  return block[0].kind() === address.kind() && address.match(block);
}

function parseBlock(text: string): Block | undefined {
  const [, ip = '', length] = /^([^/]*)(?:\/(.*))?$/s.exec(text.replace(/^\[([^\]]*)\]/, '$1')) ?? [];
  const canonical = canonicalAddress(ip);
  if (canonical === undefined) return undefined;
  const address = ipaddr.parse(canonical);
  const most = address.kind() === 'ipv4' ? 32 : 128;
  // An IPv4-mapped address has become IPv4.
  const bits = length === undefined ? most : Number(length) - (ip.includes(':') ? 128 - most : 0);
  if ((length !== undefined && !/^\d+$/.test(length)) || bits < 0 || bits > most)
    throw new SpellingFault(`/${length} is no prefix length`);
  return [address, bits];
}

/** An IPv6 address takes all its colons, unless a bracket or a prefix length ends it. */
function splitPorts(text: string): [target: string, ports: string | undefined] {
  const [, target = text, ports] = /^(\[.*\](?:\/\d+)?|[^/]*\/\d+|[^:]*):([^:]*)$/s.exec(text) ?? [];
  return [target, ports];
}

/** A port with no protocol is TCP in a rule that allows, and both in one that denies: the narrower hole in each case. */
export function parseEgressRule(option: '--allow' | '--deny', text: string): EgressRule {
  if (/^\w+:\/\//.test(text)) throw new SpellingFault('it takes a name or an address, and no URL');
  const [target, portsText] = splitPorts(text.trim());
  const usual = option === '--allow' ? 'tcp' : undefined;
  const ports = portsText
    ?.split(',')
    .map(parsePortRange)
    .map((range) => ({ ...range, protocol: range.protocol ?? usual }));
  const rule = { text: `${option} ${text}`, ports };
  const block = parseBlock(target);
  if (block) return { ...rule, block };
  const name = target
    .toLowerCase()
    .replace(/\.$/, '')
    .replace(/^\*(?=\.)/, '');
  if (!isDomainName(name.replace(/^\./, '')) || /^[\d.]+$/.test(name) || target.startsWith('.')) {
    throw new SpellingFault(`"${target}" is no address, network or name`);
  }
  return { ...rule, name };
}

export function hasName(rule: EgressRule, name: string): boolean {
  return rule.name !== undefined && (rule.name.startsWith('.') ? name.endsWith(rule.name) : name === rule.name);
}
