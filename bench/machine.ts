/** Describes the machine and the programs, without which the figures cannot be compared with any others. */
import { existsSync, readFileSync } from 'node:fs';
import { availableParallelism, cpus, machine, release, totalmem } from 'node:os';
import type { Machine } from './results.js';
import type { Suite } from './suites/suite.js';

/** Absent inside a container's network namespace on older kernels. */
const WMEM_MAX = '/proc/sys/net/core/wmem_max';

export async function describeMachine(suites: readonly Suite<unknown>[]): Promise<Machine> {
  const versions = await Promise.all([
    ...suites.flatMap((suite) => suite.subjects).map((subject) => subject.version()),
    ...suites.flatMap((suite) => suite.rows).map((row) => row.load.versions()),
  ]);
  return {
    date: new Date().toISOString(),
    processor: cpus()[0]?.model ?? 'unknown processor',
    cores: availableParallelism(),
    memoryBytes: totalmem(),
    kernel: `Linux ${release()} ${machine()}`,
    maxSocketBufferBytes: existsSync(WMEM_MAX) ? Number(readFileSync(WMEM_MAX, 'utf8')) : undefined,
    versions: [`Node ${process.versions.node}`, ...new Set(versions.flat().filter((version) => version !== undefined))],
  };
}

/** Over all namespaces. The kernel counts in pages, which are taken to be of 4 KiB. */
export function tcpBufferBytes(): number {
  return Number(/^TCP:.* mem (\d+)/m.exec(readFileSync('/proc/net/sockstat', 'latin1'))?.[1]) * 4096;
}
