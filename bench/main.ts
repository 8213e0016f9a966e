/** `npm run bench`. The report goes to stdout, and progress to stderr. */
import { writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { describeMachine } from './machine.js';
import { measureIdle, measureRow, type Schedule } from './measure.js';
import { type Options, parseOptions, USAGE, UsageError } from './options.js';
import { makePlan } from './plan.js';
import { renderReport } from './report/markdown.js';
import { failures, type Results, type RowResult } from './results.js';
import { Workspace } from './system/workspace.js';
import { judge } from './targets.js';

async function benchmark(options: Options): Promise<Results> {
  const { subjects, rows, leftOut } = await makePlan(options);
  for (const reason of leftOut) console.error(`left out: ${reason}`);
  const machine = await describeMachine(subjects, rows);

  // The ordinary user has to read the configuration files and copies that root writes.
  const umask = process.umask(0o022);
  const { rounds, seconds } = options;
  const schedule: Schedule = { workspace: new Workspace(), subjects, rounds, seconds, progress: console.error };
  const idle = options.idle ? await measureIdle(schedule) : undefined;
  const rowResults: RowResult[] = [];
  for (const row of rows) rowResults.push(await measureRow(schedule, row));
  process.umask(umask);

  const labels = subjects.map(({ name, title, role }) => ({ name, title, role }));
  return { machine, rounds, leftOut, subjects: labels, idle, rows: rowResults };
}

async function main(args: string[]): Promise<number> {
  const options = parseOptions(args);
  if (options.help) {
    console.log(USAGE);
    return 0;
  }
  const results = await benchmark(options);
  const targets = judge(results);
  console.log(renderReport(results, targets));
  if (options.jsonPath !== undefined) {
    writeFileSync(options.jsonPath, `${JSON.stringify({ ...results, targets }, undefined, 2)}\n`);
  }
  return failures(results).length > 0 ? 1 : 0;
}

// Processes and files are cleaned up on the exit event, which a signal's default action would skip.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

try {
  process.exitCode = await main(process.argv.slice(2));
} catch (error) {
  console.error(`bench: ${error instanceof Error ? error.message : error}`);
  if (error instanceof UsageError) console.error('See npm run bench -- --help.');
  process.exit(error instanceof UsageError ? 2 : 1);
}
