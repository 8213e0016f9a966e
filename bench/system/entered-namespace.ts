/** A network namespace that a subject has made, as `portmux run` and pasta do, reached through a process inside it. */
import { closeSync, openSync } from 'node:fs';
import { type Command, run } from './child.js';
import type { Namespace } from './namespace.js';
import { withOrdinaryIdentity } from './privileges.js';
import { program } from './programs.js';

/** What can be done in a namespace, whoever made it. */
export type AnyNamespace = Pick<Namespace, 'path' | 'asOrdinaryUser' | 'ip' | 'setSysctl' | 'hasSocket' | 'close'>;

export class EnteredNamespace implements AnyNamespace {
  readonly #descriptor: number;

  /** The caller closes it. */
  constructor(pid: number) {
    this.#descriptor = openSync(`/proc/${pid}/ns/net`, 'r');
  }

  get path(): string {
    return `/proc/${process.pid}/fd/${this.#descriptor}`;
  }

  asOrdinaryUser(command: Command): Command {
    return this.#asRoot(withOrdinaryIdentity(command));
  }

  async ip(...args: string[]): Promise<void> {
    await run(this.#asRoot({ name: `ip ${args.join(' ')}`, argv: [program('ip'), ...args] }));
  }

  async setSysctl(name: string, value: string): Promise<void> {
    const file = `/proc/sys/${name.replaceAll('.', '/')}`;
    await run(this.#asRoot({ name: `${name}=${value}`, argv: ['sh', '-c', 'echo "$1" > "$2"', 'sh', value, file] }));
  }

  async hasSocket(...filter: string[]): Promise<boolean> {
    const argv: Command['argv'] = [program('ss'), '--no-header', '--numeric', ...filter];
    return (await run(this.#asRoot({ name: 'ss', argv }))).trim() !== '';
  }

  close(): void {
    closeSync(this.#descriptor);
  }

  #asRoot(command: Command): Command {
    return { ...command, argv: [program('nsenter'), `--net=${this.path}`, ...command.argv] };
  }
}
