/** Finds the programs that the benchmark runs. */
import { accessSync, constants, realpathSync, statSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { capture } from './child.js';

/** sshd and nginx live in /usr/sbin, which Debian leaves off the PATH that `su` keeps. */
const SEARCH_PATH: readonly string[] = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), '/usr/sbin'];

function isProgram(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

function findProgram(name: string): string | undefined {
  return SEARCH_PATH.map((folder) => join(folder, name)).find(isProgram);
}

export function missingPrograms(names: readonly string[]): string[] {
  return names.filter((name) => findProgram(name) === undefined);
}

/** The absolute path of a program, with links resolved. */
export function program(name: string): string {
  const path = findProgram(name);
  if (path === undefined) throw new Error(`${name} is not on PATH`);
  return realpathSync(path);
}

/** The program's name and version, which is the first group of `pattern` in what `option` makes it print. */
export async function programVersion(name: string, option: string, pattern: RegExp): Promise<string> {
  const { stdout, stderr } = await capture({ name, argv: [program(name), option] });
  return `${name} ${pattern.exec(stdout + stderr)?.[1] ?? 'of unknown version'}`;
}

/** For a program with no option that prints a version: Go records the commit in the binary. */
export async function goProgramVersion(name: string): Promise<string> {
  const commit = /vcs\.revision=([0-9a-f]{12})/.exec(await readFile(program(name), 'latin1'))?.[1];
  return `${name} ${commit === undefined ? 'of unknown version' : `commit ${commit}`}`;
}
