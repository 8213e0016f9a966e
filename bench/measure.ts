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
import { cpuSeconds, liveThreadCpuSeconds, residentBytes } from './system/process-tree.js';
import type { Workspace } from './system/workspace.js';
import { type Conditions, DEFAULT_CONDITIONS, Testbed } from './testbed.js';
import { gaugeRow, pidsOf, type Trial } from './trials/trial.js';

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

function perEnd(deployment: Deployment<unknown>, read: (rootPids: number[]) => number): PerEnd {
  return { host: read(pidsOf(deployment, 'host')), guest: read(pidsOf(deployment, 'guest')) };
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
    const subjectPids = pidsOf(deployment, 'host', 'guest');
    const runner = await row.load.prepare(testbed, deployment.offer);
    await runChecked(testbed, runner, row.load.warmUpSeconds);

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

export async function watchIdle(deployment: Deployment<unknown>): Promise<IdleUsage> {
  await delay(SETTLE_SECONDS * 1000);
  const before = perEnd(deployment, liveThreadCpuSeconds);
  await delay(IDLE_SECONDS * 1000);
  const after = perEnd(deployment, liveThreadCpuSeconds);
  return {
    status: 'ok',
    residentBytes: perEnd(deployment, residentBytes),
    cpuSeconds: { host: after.host - before.host, guest: after.guest - before.guest },
  };
}

async function onTestbed<Outcome>(
  { workspace }: Schedule,
  conditions: Conditions,
  work: (testbed: Testbed) => Promise<Outcome>,
): Promise<Outcome | Failure> {
  const testbed = await Testbed.create(workspace, conditions);
  try {
    const outcome = await work(testbed);
    testbed.assertRunning();
    return outcome;
  } catch (error) {
    return toFailure(error);
  } finally {
    await testbed.close();
  }
}

async function measureTrial(schedule: Schedule, subjects: readonly Subject[], trial: Trial): Promise<RowResult[]> {
  const outcomes = subjects
    .filter((subject) => trial.subjects.some(({ name }) => name === subject.name))
    .map((subject) => ({ subject, rounds: [] as Record<string, number>[], failure: undefined as Failure | undefined }));
  for (const outcome of Array.from({ length: schedule.rounds }, () => outcomes).flat()) {
    const { subject, rounds } = outcome;
    outcome.failure ??= await onTestbed(schedule, trial.conditions, async (testbed) => {
      rounds.push(await trial.run(testbed, subject));
      return undefined;
    });
    const figures = Object.entries(rounds.at(-1) ?? {}).map(([key, value]) => `${key} ${formatNumber(value)}`);
    schedule.progress(`${trial.title}, ${subject.title}: ${outcome.failure?.reason ?? figures.join(', ')}`);
  }
  return Object.entries(trial.gauges).map(([key, gauge]) => ({
    ...gaugeRow(trial, key),
    congestionControl: trial.conditions.congestionControl,
    seconds: undefined,
    rateUnit: gauge.unit,
    lowerIsFaster: !gauge.higherIsBetter,
    cpuCostUnit: undefined,
    cells: Object.fromEntries(
      outcomes.map(({ subject, rounds, failure }) => [
        subject.name,
        failure ?? { status: 'ok', rates: rounds.map((figures) => figures[key] as number), cpuCosts: [] },
      ]),
    ),
  }));
}

/** Watches each subject with its channel up, its forwards listening and no traffic yet. */
async function measureIdle(
  schedule: Schedule,
  subjects: readonly Subject<unknown>[],
): Promise<Record<string, IdleUsage | Failure>> {
  schedule.progress(`idle: watching for ${IDLE_SECONDS} s`);
  const watch = (subject: Subject<unknown>): Promise<IdleUsage | Failure> =>
    onTestbed(schedule, DEFAULT_CONDITIONS, async (testbed) => watchIdle(await subject.deploy(testbed)));
  const watches = subjects
    .filter((subject) => subject.role !== 'baseline')
    .map(async (subject) => [subject.name, await watch(subject)] as const);
  return Object.fromEntries(await Promise.all(watches));
}

export async function measureSuite(schedule: Schedule, suite: Suite<unknown>): Promise<SuiteResult> {
  const { name, title, description, subjects } = suite;
  schedule.progress(`== ${title}`);
  const idle = suite.idle ? await measureIdle(schedule, subjects) : undefined;
  const rows: RowResult[] = [];
  for (const row of suite.rows) rows.push(await measureRow(schedule, subjects, row));
  for (const trial of suite.trials ?? []) rows.push(...(await measureTrial(schedule, subjects as Subject[], trial)));
  const figures = { subjects: subjects.map(({ name, title, role }) => ({ name, title, role })), idle, rows };
  return { name, title, description, ...figures, targets: suite.targets.map((target) => target(figures)) };
}
