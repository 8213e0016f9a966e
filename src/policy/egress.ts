/**
 * `--allow` and `--deny`, for one guest. A packet carries no name, so a rule by name goes by what this guest's own
 * look-ups have returned.
 */
import ipaddr from 'ipaddr.js';
import type { IpAddress } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { printable } from '../base/untrusted.js';
import type { NameFilter } from '../dns/resolver.js';
import type { PolicyRules } from './options.js';
import { type EgressRule, hasName, hasPort, isInBlock } from './rules.js';

interface Learned {
  /** The name that was asked for last. */
  name: string;
  /** The rules that any of its names has matched. */
  readonly rules: Set<EgressRule>;
}

function refused(reason: string, hint?: string): PortmuxError {
  return new PortmuxError('NOT_ALLOWED', `refused, since ${reason}`, hint);
}

export class Egress implements NameFilter {
  /** By address. The least recently looked up comes first. */
  private readonly learned = new Map<string, Learned>();
  private readonly rules: PolicyRules;

  constructor(rules: PolicyRules) {
    this.rules = rules;
  }

  get isOpen(): boolean {
    const { allowed, denied, offline } = this.rules;
    return allowed.length + denied.length === 0 && !offline;
  }

  /** `name` is undefined for a question that is not an ordinary one. */
  whyNotResolved(name: string | undefined): PortmuxError | undefined {
    const { allowed, denied, offline } = this.rules;
    if (offline) return refused(offline);
    // An unusual question may be about a denied name too.
    const denial = denied.find((rule) => !rule.ports && rule.name && (name === undefined || hasName(rule, name)));
    if (denial) return refused(`${printable(denial.text)} denies it`);
    if (allowed.length === 0 || (name !== undefined && allowed.some((rule) => hasName(rule, name)))) return undefined;
    return refused('no --allow names it');
  }

  /** `aliases` are what the name has led to on the way. They can deny, but only the name that was asked for allows. */
  learn(name: string, aliases: readonly string[], addresses: readonly string[]): void {
    const { allowed, denied } = this.rules;
    const matched = [
      ...allowed.filter((rule) => hasName(rule, name)),
      ...denied.filter((rule) => [name, ...aliases].some((each) => hasName(rule, each))),
    ];
    for (const address of addresses) {
      const rules = new Set([...(this.learned.get(address)?.rules ?? []), ...matched]);
      this.learned.delete(address);
      this.learned.set(address, { name, rules });
    }
    for (const oldest of this.learned.keys()) {
      if (this.learned.size <= LIMITS.learnedAddresses) break;
      this.learned.delete(oldest);
    }
  }

  whyNotDialled(destination: IpAddress): PortmuxError | undefined {
    const { allowed, denied, offline } = this.rules;
    if (this.isOpen) return undefined;
    if (offline) return refused(offline);
    const address = ipaddr.process(destination.address);
    const learned = this.learned.get(destination.address);
    const matches = (rule: EgressRule): boolean =>
      (rule.block ? isInBlock(address, rule.block) : (learned?.rules.has(rule) ?? false)) &&
      (!rule.ports || hasPort(rule.ports, destination));
    const subject = learned ? printable(learned.name) : 'it';
    const denial = denied.find(matches);
    if (denial) return refused(`${printable(denial.text)} denies ${subject}`);
    if (allowed.length === 0 || allowed.some(matches)) return undefined;
    return refused(`no --allow admits ${subject}${learned ? ' there' : ''}`);
  }
}
