/** `npm run bench`. The report goes to stdout, and progress to stderr. */

import { writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { describeMachine } from './machine.js';
import { measureSuite, type Schedule } from './measure.js';
import { type Options, parseOptions, USAGE, UsageError } from './options.js';
import { makePlan } from './plan.js';
import { renderChart } from './report/chart.js';
import { renderReport } from './report/markdown.js';
import { failures, isFault, type Results, type SuiteResult } from './results.js';
import { Workspace } from './system/workspace.js';

async function benchmark(options: Options): Promise<Results> {
  const { suites, leftOut } = await makePlan(options.suites);
  for (const reason of leftOut) console.error(`left out: ${reason}`);
  const machine = await describeMachine(suites);

  // The ordinary user has to read the configuration files and copies that root writes.
  const umask = process.umask(0o022);
  const { rounds, seconds } = options;
  const schedule: Schedule = { workspace: new Workspace(), rounds, seconds, progress: console.error };
  const suiteResults: SuiteResult[] = [];
  for (const suite of suites) suiteResults.push(await measureSuite(schedule, suite));
  process.umask(umask);

  return { machine, rounds, leftOut, suites: suiteResults };
}

async function main(args: string[]): Promise<number> {
  const options = parseOptions(args);
  if (options.help) {
    console.log(USAGE);
    return 0;
  }
  const results = await benchmark(options);
  console.log(renderReport(results));
  if (options.jsonPath !== undefined) {
    writeFileSync(options.jsonPath, `${JSON.stringify(results, undefined, 2)}\n`);
  }
  if (options.chartPath !== undefined) writeFileSync(options.chartPath, renderChart(results));
  return results.suites.flatMap(failures).some(isFault) ? 1 : 0;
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
