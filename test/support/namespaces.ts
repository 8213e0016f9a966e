// Machines for a test: network namespaces with no route to anywhere, whose programs run as an ordinary user.
import { rmSync } from 'node:fs';
import { stageBundle } from '../../bench/system/bundle.js';
import { NAMESPACE_PROGRAMS, Namespace } from '../../bench/system/namespace.js';
import { Workspace } from '../../bench/system/workspace.js';
import { lacking, Program } from './programs.js';
import { eventually } from './sockets.js';

let workspace;

/** For tap's `skip` option: the reason, or false if machines can be made and all the tools are there. */
export function lackingMachines(...tools) {
  if (process.platform !== 'linux') return 'needs Linux';
  if (process.getuid() !== 0) return 'needs root, to make network namespaces';
  return lacking(...NAMESPACE_PROGRAMS, ...tools);
}

/** A folder of the ordinary user's. All machines see it. */
export function userFolder(t) {
  workspace ??= new Workspace();
  const folder = workspace.privateFolder();
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** The start of a command line for `portmux` or `expose-port` that the ordinary user can run. */
export function userCommand(name) {
  workspace ??= new Workspace();
  return stageBundle(workspace, `dist/${name}.cjs`);
}

export class Machine {
  #links = 0;

  constructor(t, namespace) {
    this.t = t;
    this.namespace = namespace;
  }

  /** It has only a loopback, and lasts as long as the test. `lowPorts` lets its servers listen below port 1024. */
  static async create(t, { ipv6 = true, lowPorts = false } = {}) {
    const namespace = await Namespace.create();
    t.teardown(() => namespace.close());
    if (!ipv6) await namespace.setSysctl('net.ipv6.conf.all.disable_ipv6', '1');
    if (lowPorts) await namespace.setSysctl('net.ipv4.ip_unprivileged_port_start', '0');
    await namespace.ip('link', 'set', 'lo', 'up');
    return new Machine(t, namespace);
  }

  /** Joins two machines by a veth pair. Each list holds addresses such as `192.0.2.1/24`. */
  static async join([first, firstAddresses], [second, secondAddresses]) {
    const [near, far] = [first, second].map((machine) => `eth${machine.#links++}`);
    await first.namespace.ip('link', 'add', near, 'type', 'veth', 'peer', 'name', far, 'netns', second.namespace.path);
    await first.#configure(near, firstAddresses);
    await second.#configure(far, secondAddresses);
    await Promise.all([first.#carries(near), second.#carries(far)]);
  }

  /** Takes the options of `Program`, and `passwdPath`: a file that the program sees in place of /etc/passwd. */
  start(argv, { passwdPath, ...options } = {}) {
    const command = this.namespace.asOrdinaryUser({ name: argv[0], argv, passwdPath });
    return new Program(this.t, command.argv, { cwd: '/', ...options });
  }

  /** Runs a program to its end. */
  run(argv, options = {}) {
    return this.start(argv, { stdio: ['ignore', 'pipe', 'pipe'], ...options }).ended;
  }

  /** Runs a program that must succeed, and resolves with its standard output. */
  async output(argv, options) {
    const { code, signal, stdout, stderr } = await this.run(argv, options);
    if (code !== 0) throw new Error(`${argv.join(' ')} ended with ${code ?? signal}:\n${stdout}${stderr}`);
    return stdout;
  }

  /** Starts a server, and resolves with it once the kernel lists it at each place: `80`, `53/udp` or a path. */
  async serve(argv, places, options) {
    const server = this.start(argv, options);
    for (const place of places) {
      await eventually(() => {
        if (server.child.exitCode !== null) throw new Error(`${argv[0]} has ended:\n${server.stdout}${server.stderr}`);
        return this.listensOn(place);
      });
    }
    return server;
  }

  listensOn(place) {
    if (String(place).startsWith('/')) return this.namespace.hasSocket('--unix', '--listening', 'src', place);
    const [port, protocol = 'tcp'] = String(place).split('/');
    return this.namespace.hasSocket(`--${protocol}`, '--listening', 'sport', `:${port}`);
  }

  async #configure(link, addresses) {
    for (const address of addresses) {
      // Duplicate address detection would keep an IPv6 address unusable for a second or two.
      await this.namespace.ip('address', 'add', address, 'dev', link, ...(address.includes(':') ? ['nodad'] : []));
    }
    await this.namespace.ip('link', 'set', link, 'up');
  }

  /** The kernel takes up to a second to notice a carrier, and drops packets until then. */
  #carries(link) {
    return eventually(async () => (await this.output(['ip', 'link', 'show', link])).includes('state UP'));
  }
}
