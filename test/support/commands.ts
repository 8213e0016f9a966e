// The built commands, as a user runs them.
import { once } from 'node:events';
import { request } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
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

export const DIRECTIONS = [
  { title: 'forward', from: 'host', to: 'guest', listener: 'host', dialer: 'agent' },
  { title: 'reverse forward', from: 'guest', to: 'host', listener: 'agent', dialer: 'host' },
];

/**
 * An ordinary and a reverse forward. Each way has a `title`, the `setup`, the sides `from` and `to`, the programs
 * `listener` and `dialer`, and `expose`, which takes endpoints without their sides.
 */
export function waysOf(setup) {
  return DIRECTIONS.map(({ title, from, to, listener, dialer }) => {
    const expose = (near, far) => setup.expose(`${from}:${near}`, `${to}:${far}`);
    return {
      title,
      io: setup.env.PORTMUX_IO,
      setup,
      from,
      to,
      listener: setup[listener],
      dialer: setup[dialer],
      expose,
    };
  });
}

/** Runs `body(t, way)` for both ways, on each back end. */
export function inBothDirections(t, name, body, options = {}) {
  const onBackEnd = async (t, io) => {
    for (const way of waysOf(await Setup.connected(t, io))) await t.test(way.title, (t) => body(t, way));
  };
  onBothBackEnds(t, name, onBackEnd, options);
}

/** The whole lines that a host or an agent has logged so far. */
export function logOf(program) {
  return program.stderr
    .split('\n')
    .slice(0, -1)
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line));
}

/** Checks that a command has failed as all must: no result, a line with the cause and its code, a line of remedy. */
export function failsWith(t, result, { exit = 1, code, cause = /./, remedy = /./ }) {
  const [first, second = '', ...rest] = result.stderr.split('\n').filter((line) => line && !line.startsWith('{'));
  return t.match(
    { exit: result.code, stdout: result.stdout, code: /\[(\w+)\]$/.exec(first)?.[1], first, second, more: rest.length },
    { exit, stdout: /^$/, code: new RegExp(`^${code}$`), first: cause, second: remedy, more: 0 },
    `exit ${exit} with ${code}: ${cause}`,
  );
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

  /** Resolves with a response of the control socket, unread. A `body` that is no string is sent as JSON. */
  async send(method, path, body) {
    const payload = typeof body === 'string' ? body : (JSON.stringify(body) ?? '');
    const headers = { 'Content-Length': Buffer.byteLength(payload) };
    const outgoing = request({ socketPath: this.control, method, path, headers, agent: false });
    const [response] = await once(outgoing.on('error', () => {}).end(payload), 'response');
    return response;
  }

  /** Resolves with `{ status, body }`. The body is parsed if it is JSON. */
  async request(method, path, body) {
    const response = await this.send(method, path, body);
    const answer = await text(response);
    const isJson = response.headers['content-type'] === 'application/json';
    return { status: response.statusCode, body: isJson ? JSON.parse(answer) : answer };
  }

  async get(path) {
    return (await this.request('GET', path)).body;
  }
}

/** The first port of an endpoint such as `host:[::1]:8080/udp`. */
export function portOf(endpoint) {
  return Number(/:(\d+)(-\d+)?(\/udp)?$/.exec(endpoint)?.[1]);
}
