/**
 * `--allow` and `--deny`, for one guest. A packet carries no name, so a rule by name goes by what this guest's own
 * look-ups have returned.
 */
import type { IpAddress } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { printable } from '../base/untrusted.js';
import type { NameFilter } from '../dns/resolver.js';
import type { PolicyRules } from './options.js';
import { type EgressRule, hasPort } from './rules.js';

interface Learned {
  /** The name that was asked for last. */
  name: string;
  /** The rules that any of its names has matched. */
  readonly allowed: Set<EgressRule>;
  readonly denied: Set<EgressRule>;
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
    const denial = name === undefined ? denied.anyWholeName : denied.forName(name).find((rule) => !rule.ports);
    if (denial) return refused(`${printable(denial.text)} denies it`);
    if (allowed.length === 0 || (name !== undefined && allowed.forName(name).length > 0)) return undefined;
    return refused('no --allow names it');
  }

  /** `aliases` are what the name has led to on the way. They can deny, but only the name that was asked for allows. */
  learn(name: string, aliases: readonly string[], addresses: readonly string[]): void {
    const allowed = this.rules.allowed.forName(name);
    const denied = [name, ...aliases].flatMap((each) => this.rules.denied.forName(each));
    for (const address of addresses) {
      const before = this.learned.get(address);
      this.learned.delete(address);
      this.learned.set(address, {
        name,
        allowed: new Set([...(before?.allowed ?? []), ...allowed]),
        denied: new Set([...(before?.denied ?? []), ...denied]),
      });
    }
    for (const oldest of this.learned.keys()) {
      if (this.learned.size <= LIMITS.learnedAddresses) break;
      this.learned.delete(oldest);
    }
  }

  whyNotDialled(destination: IpAddress): PortmuxError | undefined {
    const { allowed, offline } = this.rules;
    if (this.isOpen) return undefined;
    if (offline) return refused(offline);
    const learned = this.learned.get(destination.address);
    const match = (kind: 'allowed' | 'denied'): EgressRule | undefined =>
      [...this.rules[kind].forAddress(destination.address), ...(learned?.[kind] ?? [])].find(
        (rule) => !rule.ports || hasPort(rule.ports, destination),
      );
    const subject = learned ? printable(learned.name) : 'it';
    const denial = match('denied');
    if (denial) return refused(`${printable(denial.text)} denies ${subject}`);
    if (allowed.length === 0 || match('allowed')) return undefined;
    return refused(`no --allow admits ${subject}${learned ? ' there' : ''}`);
  }
}
