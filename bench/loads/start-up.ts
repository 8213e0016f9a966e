/** The wall time of a command, from its start to its exit, run again and again. */
import { median } from '../results.js';
import { type Command, capture, lastLines } from '../system/child.js';
import { asTapUser } from '../system/privileges.js';
import type { Load } from './load.js';

const MIN_STARTS = 5;
const GRACE_SECONDS = 30;

/** It runs as the ordinary user in the namespace, so that the wrappers that lead there are not timed. */
const STOPWATCH_SCRIPT = `
const [seconds, file, ...args] = process.argv.slice(1);
const endMs = performance.now() + seconds * 1000;
const timesMs = [];
while (timesMs.length < ${MIN_STARTS} || performance.now() < endMs) {
  const startMs = performance.now();
  const { status } = require('node:child_process').spawnSync(file, args, { stdio: ['ignore', 'ignore', 'inherit'] });
  if (status !== 0) process.exit(1);
  timesMs.push(performance.now() - startMs);
}
console.log(JSON.stringify(timesMs));
`;

/** A run's figure is the median of its starts. */
export const startUp: Load<Command> = {
  unit: { rate: 'ms', lowerIsFaster: true },
  defaultSeconds: 1,
  warmUpSeconds: 1,
  missing: () => [],
  versions: async () => [],
  prepare: async (testbed, command) => async (seconds) => {
    const node = testbed.workspace.runnable(process.execPath);
    const stopwatch: Command = { ...command, argv: [node, '-e', STOPWATCH_SCRIPT, String(seconds), ...command.argv] };
    const output = await capture(asTapUser(testbed.host, stopwatch), (seconds + GRACE_SECONDS) * 1000);
    if (!output.succeeded) throw new Error(`${command.name} failed: ${lastLines(output.stderr)}`);
    const timesMs = JSON.parse(output.stdout) as number[];
    return { rate: median(timesMs), count: timesMs.length };
  },
};
