/**
 * The command of `--exec` or `exec:`. It runs in a process group of its own, so that ending it ends a whole pipeline.
 */
import { type ChildProcess, spawn } from 'node:child_process';
import { sleep } from '../base/abort.js';
import { LIMITS } from '../base/limits.js';
import type { Transport } from '../io/connection.js';
import type { Io } from '../io/io.js';

const GROUP_POLL_MS = 20;
/** A command whose channel has closed is usually about to exit, and its own exit code says more than our signal. */
const OWN_EXIT_MS = 200;

const hasGroups = process.platform !== 'win32';

export interface Supervised {
  /** Ends the command if it still runs. Resolves with how it ended, such as `exited with 127`. */
  stop(): Promise<string>;
}

export interface Child extends Supervised {
  readonly transport: Transport;
}

export function supervise(child: ChildProcess): Supervised {
  const exited = new Promise<string>((resolve) => {
    child.on('error', (error) => resolve(`could not be run: ${error.message}`));
    child.on('exit', (code, signal) => resolve(signal ? `was ended by ${signal}` : `exited with ${code}`));
  });

  /** Returns whether anyone was left to get the signal. */
  function signalAll(signal: NodeJS.Signals | 0): boolean {
    if (!hasGroups || child.pid === undefined) return child.kill(signal);
    try {
      return process.kill(-child.pid, signal);
    } catch {
      return false;
    }
  }

  async function stop(): Promise<string> {
    const patience = new AbortController();
    await Promise.race([exited, sleep(OWN_EXIT_MS, patience.signal)]);
    patience.abort();
    let alive = signalAll('SIGTERM');
    for (let waitedMs = 0; alive && waitedMs < LIMITS.stopGraceMs; waitedMs += GROUP_POLL_MS) {
      await sleep(GROUP_POLL_MS);
      alive = signalAll(0);
    }
    if (alive) signalAll('SIGKILL');
    return exited;
  }

  return { stop };
}

export function startChild(io: Io, command: string): Child {
  const ends = io.childTransport();
  const child = spawn(command, { shell: true, stdio: [ends.stdio, ends.stdio, 'inherit'], detached: hasGroups });
  return { ...supervise(child), transport: ends.attach(child) };
}
