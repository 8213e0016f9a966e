/** The temporary folder of one benchmark: sockets, logs, keys, and copies of what the ordinary user cannot read. */
import { spawn } from 'node:child_process';
import { chmodSync, chownSync, cpSync, existsSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { ORDINARY_USER_ID } from './namespace.js';

function isOpenToAll(path: string): boolean {
  const parent = dirname(path);
  return (statSync(path).mode & 0o001) !== 0 && (parent === path || isOpenToAll(parent));
}

export class Workspace {
  readonly root: string = mkdtempSync(join(tmpdir(), 'portmux-bench-'));

  constructor() {
    chmodSync(this.root, 0o755);
    process.on('exit', () => rmSync(this.root, { recursive: true, force: true, maxRetries: 3 }));
    // tsx kills a script that is slow to acknowledge Ctrl-C, as a loaded one is. This shell outlives that.
    spawn('sh', ['-c', 'read -r line; rm -rf -- "$1"', 'sh', this.root], {
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
    }).unref();
  }

  /** A new folder of the ordinary user's, with mode 0700. */
  privateFolder(): string {
    const folder = mkdtempSync(join(this.root, 'testbed-'));
    chownSync(folder, ORDINARY_USER_ID, ORDINARY_USER_ID);
    return folder;
  }

  /** Copies a file or folder to where all can read it, once: a rebuild during the benchmark changes nothing. */
  stage(source: string, relativePath: string): string {
    const copy = join(this.root, relativePath);
    if (existsSync(copy)) return copy;
    cpSync(source, copy, { recursive: true, dereference: true });
    const contents = statSync(copy).isDirectory() ? readdirSync(copy, { recursive: true, encoding: 'utf8' }) : [];
    for (const entry of ['.', ...contents]) chmodSync(join(copy, entry), 0o755);
    return copy;
  }

  /** A path at which the ordinary user can run a program that nvm or `go install` may have put in a home folder. */
  runnable(programPath: string): string {
    return isOpenToAll(programPath) ? programPath : this.stage(programPath, join('bin', basename(programPath)));
  }
}
