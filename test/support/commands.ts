// The built commands, as a user runs them.
import { join } from 'node:path';
import { Program, ROOT, run, tempFolder } from './programs.js';

export const PORTMUX = [process.execPath, join(ROOT, 'dist/portmux.cjs')];
export const EXPOSE_PORT = [process.execPath, join(ROOT, 'dist/expose-port.cjs')];

/** Runs `body(t, io)` as a subtest for each back end. */
export function onBothBackEnds(t, name, body, options = {}) {
  for (const io of ['linux', 'portable']) {
    const skip = options.skip || (io === 'linux' && process.platform !== 'linux' && 'needs Linux');
    t.test(`${name} (${io})`, { ...options, skip }, (t) => body(t, io));
  }
}

/** A channel socket and a control socket in a folder of their own, and the commands that use them. */
export class Setup {
  host;
  agent;

  constructor(t, io) {
    this.t = t;
    this.folder = tempFolder(t);
    this.channel = join(this.folder, 'channel.sock');
    this.control = join(this.folder, 'control.sock');
    this.env = { PORTMUX_IO: io, PORTMUX_CONTROL: this.control };
  }

  /** A host and an agent that are connected. */
  static async connected(t, io, hostArgs = []) {
    const setup = new Setup(t, io);
    await setup.startHost(hostArgs);
    await setup.startAgent();
    await setup.host.says('connected to');
    return setup;
  }

  /** `prefix` is a command that runs the rest, such as `prlimit`. */
  async startHost(args = [], { prefix = [], channel = ['--listen', `unix:${this.channel}`] } = {}) {
    this.host = new Program(this.t, [...prefix, ...PORTMUX, 'host', ...channel, ...args], { env: this.env });
    await this.host.says('host started');
    return this.host;
  }

  async startAgent(args = [], { prefix = [], channel = ['--connect', `unix:${this.channel}`] } = {}) {
    this.agent = new Program(this.t, [...prefix, ...PORTMUX, 'agent', ...channel, ...args], { env: this.env });
    await this.agent.says('agent started');
    return this.agent;
  }

  /** Runs `portmux ARGS` to its end. */
  portmux(...args) {
    return run(this.t, [...PORTMUX, ...args], { env: this.env });
  }

  async json(...args) {
    const { code, stdout, stderr } = await this.portmux(...args, '--json');
    if (code !== 0) throw new Error(`portmux ${args.join(' ')} failed: ${stderr}`);
    return JSON.parse(stdout);
  }

  /** Runs `portmux expose`, and resolves with the port that listens. */
  async expose(from, to) {
    return portOf((await this.json('expose', from, to)).from);
  }

  exposePort(...args) {
    return new Program(this.t, [...EXPOSE_PORT, ...args], { env: this.env });
  }
}

/** The first port of an endpoint such as `host:[::1]:8080/udp`. */
export function portOf(endpoint) {
  return Number(/:(\d+)(-\d+)?(\/udp)?$/.exec(endpoint)?.[1]);
}
