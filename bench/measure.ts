/**
 * The schedule: which subject runs when.
 *
 * Every row starts all its subjects afresh, so a row gives the same figures alone as among the others. The subjects
 * then take turns, so that a slow minute of the machine is shared among them.
 */
import { setTimeout as delay } from 'node:timers/promises';
import { type Runner, StallError, type Work } from './loads/load.js';
import { formatNumber } from './report/format.js';
import type { Failure, IdleUsage, Measured, PerEnd, RowResult, SuiteResult } from './results.js';
import type { Row } from './rows.js';
import type { Deployment, Subject } from './subjects/subject.js';
import type { Suite } from './suites/suite.js';
import type { Daemon } from './system/child.js';
import { cpuSeconds, liveThreadCpuSeconds, residentBytes } from './system/process-tree.js';
import type { Workspace } from './system/workspace.js';
import { DEFAULT_CONDITIONS, Testbed } from './testbed.js';

export const WARM_UP_SECONDS = 1;
export const IDLE_SECONDS = 3;
/** Keeps the tail of a process's start-up, such as compiling in the background, out of its idle time. */
const SETTLE_SECONDS = 1;

export interface Schedule {
  readonly workspace: Workspace;
  readonly rounds: number;
  /** Replaces each load's own length of a run. */
  readonly seconds: number | undefined;
  progress(line: string): void;
}

/** One subject at work. Each `next` does one step, and the last gives the outcome. */
type Turns<Outcome> = AsyncGenerator<void, Outcome, void>;

function pids(daemons: readonly Daemon[]): number[] {
  return daemons.map((daemon) => daemon.pid);
}

function perEnd(deployment: Deployment<unknown>, read: (rootPids: number[]) => number): PerEnd {
  return { host: read(pids(deployment.hostEnd)), guest: read(pids(deployment.guestEnd)) };
}

function toFailure(error: unknown): Failure {
  return {
    status: error instanceof StallError ? 'stalled' : 'error',
    reason: error instanceof Error ? error.message : String(error),
  };
}

/** A process that has died explains a failed run better than the client can, and voids a run that seemed to pass. */
async function runChecked(testbed: Testbed, runner: Runner, seconds: number): Promise<Work> {
  try {
    return await runner(seconds);
  } finally {
    testbed.assertRunning();
  }
}

/** The first failure ends the subject's row: the median of the runs that happened to pass would hide it. */
async function* rowTurns(
  schedule: Schedule,
  row: Row<unknown>,
  subject: Subject<unknown>,
  seconds: number,
): Turns<Measured | Failure> {
  const { unit } = row.load;
  const testbed = await Testbed.create(schedule.workspace, row.conditions);
  try {
    const deployment = await subject.deploy(testbed);
    const subjectPids = pids([...deployment.hostEnd, ...deployment.guestEnd]);
    const runner = await row.load.prepare(testbed, deployment.offer);
    await runChecked(testbed, runner, WARM_UP_SECONDS);

    const rates: number[] = [];
    const cpuCosts: number[] = [];
    for (let round = 1; round <= schedule.rounds; round++) {
      yield;
      const cpuBefore = cpuSeconds(subjectPids);
      const work = await runChecked(testbed, runner, seconds);
      rates.push(work.rate);
      if (unit.cpuCost) cpuCosts.push(((cpuSeconds(subjectPids) - cpuBefore) / work.count) * unit.cpuCost.scale);
      schedule.progress(`${row.title}, round ${round}, ${subject.title}: ${formatNumber(work.rate)} ${unit.rate}`);
    }
    return { status: 'ok', rates, cpuCosts, residentBytes: perEnd(deployment, residentBytes) };
  } catch (error) {
    const failure = toFailure(error);
    schedule.progress(`${row.title}, ${subject.title}: ${failure.status}: ${failure.reason}`);
    return failure;
  } finally {
    await testbed.close();
  }
}

async function measureRow(
  schedule: Schedule,
  subjects: readonly Subject<unknown>[],
  row: Row<unknown>,
): Promise<RowResult> {
  const seconds = schedule.seconds ?? row.load.defaultSeconds;
  const cells: Record<string, Measured | Failure> = {};
  const queue = subjects
    .filter((subject) => !row.skips?.some(({ name }) => name === subject.name))
    .map((subject) => ({ subject, turns: rowTurns(schedule, row, subject, seconds) }));
  schedule.progress(`${row.title}: warming up`);
  for (let entry = queue.shift(); entry !== undefined; entry = queue.shift()) {
    const turn = await entry.turns.next();
    if (turn.done) cells[entry.subject.name] = turn.value;
    else queue.push(entry);
  }
  return {
    name: row.name,
    title: row.title,
    congestionControl: row.conditions.congestionControl,
    seconds,
    rateUnit: row.load.unit.rate,
    lowerIsFaster: row.load.unit.lowerIsFaster ?? false,
    cpuCostUnit: row.load.unit.cpuCost?.name,
    cells,
  };
}

async function watchIdle(workspace: Workspace, subject: Subject<unknown>): Promise<IdleUsage | Failure> {
  const testbed = await Testbed.create(workspace, DEFAULT_CONDITIONS);
  try {
    const deployment = await subject.deploy(testbed);
    await delay(SETTLE_SECONDS * 1000);
    const before = perEnd(deployment, liveThreadCpuSeconds);
    await delay(IDLE_SECONDS * 1000);
    const after = perEnd(deployment, liveThreadCpuSeconds);
    testbed.assertRunning();
    return {
      status: 'ok',
      residentBytes: perEnd(deployment, residentBytes),
      cpuSeconds: { host: after.host - before.host, guest: after.guest - before.guest },
    };
  } catch (error) {
    return toFailure(error);
  } finally {
    await testbed.close();
  }
}

/** Watches each subject with its channel up, its forwards listening and no traffic yet. */
async function measureIdle(
  schedule: Schedule,
  subjects: readonly Subject<unknown>[],
): Promise<Record<string, IdleUsage | Failure>> {
  schedule.progress(`idle: watching for ${IDLE_SECONDS} s`);
  const watches = subjects
    .filter((subject) => subject.role !== 'baseline')
    .map(async (subject) => [subject.name, await watchIdle(schedule.workspace, subject)] as const);
  return Object.fromEntries(await Promise.all(watches));
}

export async function measureSuite(schedule: Schedule, suite: Suite<unknown>): Promise<SuiteResult> {
  const { name, title, description, subjects } = suite;
  schedule.progress(`== ${title}`);
  const idle = suite.idle ? await measureIdle(schedule, subjects) : undefined;
  const rows: RowResult[] = [];
  for (const row of suite.rows) rows.push(await measureRow(schedule, subjects, row));
  const figures = { subjects: subjects.map(({ name, title, role }) => ({ name, title, role })), idle, rows };
  return { name, title, description, ...figures, targets: suite.targets.map((target) => target(figures)) };
}
