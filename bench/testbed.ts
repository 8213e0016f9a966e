/**
 * The machines that one subject has to itself for one row: a host namespace, a guest namespace and a folder.
 *
 * Nothing is shared between testbeds, so no subject inherits the closing sockets, or the stall, of another.
 */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Daemon } from './system/child.js';
import { Namespace, type UserCommand } from './system/namespace.js';
import type { Workspace } from './system/workspace.js';

const READY_TIMEOUT_MS = 10_000;
const READY_POLL_MS = 10;

export const CONGESTION_CONTROL_SYSCTL = 'net.ipv4.tcp_congestion_control';

/** The settings of the network that a row chooses. */
export interface Conditions {
  readonly congestionControl: string;
  /** Of the guest's NIC, for the subjects that give it one. */
  readonly mtu: number;
}

/** Reno is always allowed, and unlike BBR it does not pace, which would hide the differences between subjects. */
export const DEFAULT_CONDITIONS: Conditions = { congestionControl: 'reno', mtu: 1500 };

export class Testbed {
  readonly workspace: Workspace;
  readonly host: Namespace;
  readonly guest: Namespace;
  readonly folder: string;
  readonly #daemons = new Set<Daemon>();
  #logCount = 0;

  private constructor(workspace: Workspace, host: Namespace, guest: Namespace) {
    this.workspace = workspace;
    this.host = host;
    this.guest = guest;
    this.folder = workspace.privateFolder();
  }

  /** The caller closes it. */
  static async create(workspace: Workspace, conditions: Conditions): Promise<Testbed> {
    const testbed = new Testbed(workspace, await Namespace.create(), await Namespace.create());
    try {
      await configure(testbed.host, conditions);
      await configure(testbed.guest, conditions);
      return testbed;
    } catch (error) {
      await testbed.close();
      throw error;
    }
  }

  path(name: string): string {
    return join(this.folder, name);
  }

  /** Writes a new file and gives its path. */
  writeFile(name: string, text: string): string {
    writeFileSync(this.path(name), text, { flag: 'wx' });
    return this.path(name);
  }

  /** Starts a process as the ordinary user. It must live until `stop` or `close`. */
  start(namespace: Namespace, command: UserCommand): Daemon {
    const daemon = new Daemon(namespace.asOrdinaryUser(command), this.path(`${this.#logCount++}.log`));
    this.#daemons.add(daemon);
    return daemon;
  }

  async stop(daemon: Daemon): Promise<void> {
    this.#daemons.delete(daemon);
    await daemon.stop();
  }

  /** Throws, with its last words, if any process has ended. */
  assertRunning(): void {
    for (const daemon of this.#daemons) daemon.assertRunning();
  }

  /** Asks the kernel instead of connecting, since iperf3 takes any connection for the start of a test. */
  waitForPort(namespace: Namespace, port: number): Promise<void> {
    return this.#waitForSocket(`a listener on port ${port}`, namespace, ['--tcp', '--listening', 'sport', `:${port}`]);
  }

  waitForUnixListener(namespace: Namespace, path: string): Promise<void> {
    return this.#waitForSocket(`a listener on ${path}`, namespace, ['--unix', '--listening', 'src', path]);
  }

  /** `namespace` is that of the end that connects: the kernel makes both sockets of the pair there. */
  waitForUnixConnection(namespace: Namespace, path: string): Promise<void> {
    return this.#waitForSocket(`a connection to ${path}`, namespace, ['--unix', 'state', 'established', 'src', path]);
  }

  async close(): Promise<void> {
    await Promise.all([...this.#daemons].map((daemon) => this.stop(daemon)));
    this.host.close();
    this.guest.close();
  }

  async #waitForSocket(description: string, namespace: Namespace, filter: string[]): Promise<void> {
    const deadlineMs = performance.now() + READY_TIMEOUT_MS;
    while (!(await namespace.hasSocket(...filter))) {
      this.assertRunning();
      if (performance.now() > deadlineMs) throw new Error(`waited ${READY_TIMEOUT_MS / 1000} s for ${description}`);
      await delay(READY_POLL_MS);
    }
  }
}

async function configure(namespace: Namespace, conditions: Conditions): Promise<void> {
  await namespace.ip('link', 'set', 'lo', 'up');
  await namespace.setSysctl(CONGESTION_CONTROL_SYSCTL, conditions.congestionControl);
  // nginx listens on port 80 as the ordinary user.
  await namespace.setSysctl('net.ipv4.ip_unprivileged_port_start', '0');
  // The stock range of 28,000 ports is about what the fastest subject leaves in TIME_WAIT each second.
  await namespace.setSysctl('net.ipv4.ip_local_port_range', '10000 65535');
}
