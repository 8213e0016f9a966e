/**
 * The guest's DNS server. It answers the gateway's names and the host's hosts file itself, and passes every other
 * question to the resolvers that the host has at that moment. It caches nothing.
 */
import { Resolver as SystemResolver } from 'node:dns';
import type { Answer, Question } from 'dns-packet';
import { canonicalAddress, isIpv6 } from '../base/destination.js';
import { LIMITS } from '../base/limits.js';
import { DNS_PORT, GATEWAY_NAMES, SUBNETS } from '../base/network.js';
import type { Dialer } from '../flow/dialer.js';
import { type DnsProtocol, lookUp } from './lookup.js';
import { answerWith, fitToUdp, parseQuery, serverFailure } from './messages.js';
import {
  followFile,
  HOSTS_PATH,
  type Hosts,
  type NameServer,
  parseHosts,
  parseResolvConf,
  RESOLV_CONF_PATH,
  type ResolvConf,
} from './system-files.js';

/** 0, so that a change of the hosts file shows at once. */
const LOCAL_TTL_SECONDS = 0;
/** Few enough to fit a message. */
const MAX_LOCAL_RECORDS = 200;

export interface ResolverSettings {
  /** Dials the host's sockets, with no policy: its resolver may well be on its loopback. */
  readonly sockets: Dialer;
  /** Asked instead of the host's own, unless it is empty. */
  readonly servers: readonly NameServer[];
  readonly resolvConfPath?: string;
  readonly hostsPath?: string;
}

/** The address that a name under in-addr.arpa or ip6.arpa stands for. */
function reversedAddress(name: string): string | undefined {
  const [, labels = '', zone] = /^(.*)\.(in-addr|ip6)\.arpa$/.exec(name) ?? [];
  const parts = labels.split('.').reverse();
  return canonicalAddress(zone === 'ip6' ? parts.join('').replace(/(.{4})(?!$)/g, '$1:') : parts.join('.'));
}

/** Windows has no resolv.conf. Elsewhere, libc asks the machine itself if the file names nobody. */
function serversWithoutFile(): NameServer[] {
  const addresses = process.platform === 'win32' ? new SystemResolver().getServers() : ['127.0.0.1'];
  return addresses.filter((address) => canonicalAddress(address)).map((address) => ({ address, port: DNS_PORT }));
}

export class Resolver {
  /** How many messages were no questions. */
  readonly dropped: { dns?: number } = {};
  readonly resolvConf: () => ResolvConf;
  private readonly hosts: () => Hosts;
  private readonly settings: ResolverSettings;
  private lookups = 0;

  constructor(settings: ResolverSettings) {
    this.settings = settings;
    this.resolvConf = followFile(settings.resolvConfPath ?? RESOLV_CONF_PATH, parseResolvConf);
    this.hosts = followFile(settings.hostsPath ?? HOSTS_PATH, parseHosts);
  }

  /** Keeps the message. Calls `reply` once, perhaps before it returns, and with nothing if the message is malformed. */
  answer(message: Buffer, protocol: DnsProtocol, reply: (answer: Buffer | undefined) => void): void {
    const query = parseQuery(message);
    if (!query) {
      this.dropped.dns = (this.dropped.dns ?? 0) + 1;
      reply(undefined);
      return;
    }
    const send = (answer = serverFailure(query)): void => reply(protocol === 'udp' ? fitToUdp(query, answer) : answer);
    const records = query.plainQuestion && this.localRecords(query.plainQuestion);
    if (records) {
      send(answerWith(query, records.slice(0, MAX_LOCAL_RECORDS)));
    } else if (this.lookups >= LIMITS.dnsLookups) {
      send();
    } else {
      this.lookups++;
      lookUp({ sockets: this.settings.sockets, servers: this.servers(), protocol }, query, (answer) => {
        this.lookups--;
        send(answer);
      });
    }
  }

  private servers(): readonly NameServer[] {
    const servers = this.settings.servers.length > 0 ? this.settings.servers : this.resolvConf().servers;
    return servers.length > 0 ? servers : serversWithoutFile();
  }

  /** Undefined if the question is not ours. A name in the hosts file has only the addresses that it has there. */
  private localRecords({ name, type }: Question): Answer[] | undefined {
    const key = name.toLowerCase();
    const ttl = LOCAL_TTL_SECONDS;
    if (type === 'PTR') {
      const data = this.hosts().names.get(reversedAddress(key) ?? '');
      if (data !== undefined) return [{ name, type, ttl, data }];
    }
    const isGateway = GATEWAY_NAMES.includes(key);
    if (type !== 'A' && type !== 'AAAA') return isGateway ? [] : undefined;
    const addresses = isGateway ? SUBNETS.map(({ gateway }) => gateway) : this.hosts().addresses.get(key);
    return addresses?.filter((data) => isIpv6(data) === (type === 'AAAA')).map((data) => ({ name, type, ttl, data }));
  }
}
