/** CPU time and memory of processes together with all their descendants, read from /proc (see proc(5)). */
import { readdirSync, readFileSync } from 'node:fs';

/** USER_HZ, which is 100 on every architecture that Node runs on. */
const TICKS_PER_SECOND = 100;
const MAX_SNAPSHOTS = 50;

interface ProcessEntry {
  readonly pid: number;
  readonly parentPid: number;
  readonly ownTicks: number;
  /** The time of children that have ended and been waited for. */
  readonly reapedTicks: number;
}

/** Any process may end between two reads, so a file that has gone reads as empty. */
function readIfThere(path: string): string {
  try {
    return readFileSync(path, 'latin1');
  } catch {
    return '';
  }
}

function readEntry(pid: string): ProcessEntry[] {
  const stat = readIfThere(`/proc/${pid}/stat`);
  if (stat === '') return [];
  // The second field is the command's name, which may hold spaces and brackets of its own.
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  const field = (position: number): number => Number(fields[position - 3]);
  return [
    { pid: Number(pid), parentPid: field(4), ownTicks: field(14) + field(15), reapedTicks: field(16) + field(17) },
  ];
}

function snapshot(rootPids: readonly number[]): ProcessEntry[] {
  const all = readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .flatMap(readEntry);
  const tree = all.filter((entry) => rootPids.includes(entry.pid));
  for (const parent of tree) tree.push(...all.filter((entry) => entry.parentPid === parent.pid));
  return tree;
}

/** A child that is reaped during a snapshot is counted twice or not at all; two that agree rule this out. */
function steadySnapshot(rootPids: readonly number[]): ProcessEntry[] {
  const shape = (tree: ProcessEntry[]): string => tree.map((entry) => `${entry.pid}:${entry.reapedTicks}`).join();
  let previous = snapshot(rootPids);
  for (let taken = 1; taken < MAX_SNAPSHOTS; taken++) {
    const current = snapshot(rootPids);
    if (shape(current) === shape(previous)) break;
    previous = current;
  }
  return previous;
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function treePids(rootPids: readonly number[]): number[] {
  return snapshot(rootPids).map((entry) => entry.pid);
}

/** The first process that was started with exactly these arguments. */
export function findInTree(rootPid: number, argv: readonly string[]): number | undefined {
  return treePids([rootPid]).find((pid) => readIfThere(`/proc/${pid}/cmdline`) === `${argv.join('\0')}\0`);
}

/** User and system time so far, children that have ended included. It moves in steps of 10 ms. */
export function cpuSeconds(rootPids: readonly number[]): number {
  return sum(steadySnapshot(rootPids).map((entry) => entry.ownTicks + entry.reapedTicks)) / TICKS_PER_SECOND;
}

/** The time of the threads that are alive, to the nanosecond: fine enough to see an idle process wake up. */
export function liveThreadCpuSeconds(rootPids: readonly number[]): number {
  const threads = treePids(rootPids).flatMap((pid) =>
    readdirSync(`/proc/${pid}/task`).map((id) => `${pid}/task/${id}`),
  );
  return sum(threads.map((thread) => Number(readIfThere(`/proc/${thread}/schedstat`).split(' ')[0]))) / 1e9;
}

/** The sum of VmRSS. A page that two of the processes share counts twice. */
export function residentBytes(rootPids: readonly number[]): number {
  const kibibytes = (pid: number): number =>
    Number(/^VmRSS:\s+(\d+)/m.exec(readIfThere(`/proc/${pid}/status`))?.[1] ?? 0);
  return sum(treePids(rootPids).map(kibibytes)) * 1024;
}
