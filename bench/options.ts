/** The command line. */
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { parseArgs } from 'node:util';
import { SUITES } from './suites/all.js';
import { hasWork, type Suite } from './suites/suite.js';

const DEFAULT_ROUNDS = 3;
/** Chosen like a row, though it has no load. */
const IDLE = 'idle';

function names(things: readonly { readonly name: string }[]): string[] {
  return things.map((thing) => thing.name);
}

function rowNames(suite: Suite<unknown>): string[] {
  return [...(suite.idle ? [IDLE] : []), ...names(suite.rows), ...names(suite.trials ?? [])];
}

function describeSuite(suite: Suite<unknown>): string {
  return `  ${suite.name}
    rows       ${rowNames(suite).join(',')}
    subjects   ${names(suite.subjects).join(',')}`;
}

export const USAGE = `Usage: npm run bench -- [OPTIONS]

Measures portmux beside its peers, between network namespaces. Needs Linux and root.

  --suites LIST     some of ${names(SUITES).join(',')}
  --rows LIST       only these rows, in each suite that has them
  --subjects LIST   only these subjects, likewise
  --rounds N        runs of each subject in each row (default ${DEFAULT_ROUNDS})
  --seconds N       length of a run (default 2 for iperf3, 4 over a long link, otherwise 1)
  --json FILE       also write the figures of every round to FILE
  --chart FILE      also draw the main rows, as SVG
  --help            print this

Suites:
${SUITES.map(describeSuite).join('\n')}

Exit code: 0 done, even if a target was missed or a peer stalled; 1 anything else failed or stalled; 2 wrong usage.`;

export interface Options {
  readonly help: boolean;
  /** Each has only the rows and subjects that were chosen. */
  readonly suites: readonly Suite<unknown>[];
  readonly rounds: number;
  readonly seconds: number | undefined;
  readonly jsonPath: string | undefined;
  readonly chartPath: string | undefined;
}

export class UsageError extends Error {}

function parseNames(option: string, list: string | undefined, known: readonly string[]): readonly string[] {
  const chosen = list?.split(',') ?? known;
  const unknown = chosen.find((name) => !known.includes(name));
  if (unknown === undefined) return chosen;
  throw new UsageError(`${option} has no "${unknown}"; choose from ${[...new Set(known)].join(',')}`);
}

/** Whole numbers only: neither iperf3 nor wrk takes a fraction of a second. */
function parseCount(option: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (!/^[1-9]\d{0,3}$/.test(text))
    throw new UsageError(`${option} takes a whole number from 1 to 9999, not "${text}"`);
  return Number(text);
}

function parsePath(option: string, path: string | undefined): string | undefined {
  if (path === undefined || existsSync(dirname(path))) return path;
  throw new UsageError(`${option}: there is no folder ${dirname(path)}`);
}

type Flags = Partial<
  Record<'suites' | 'rows' | 'subjects' | 'rounds' | 'seconds' | 'json' | 'chart', string> & { help: boolean }
>;

function readFlags(args: string[]): Flags {
  const text = { type: 'string' } as const;
  try {
    return parseArgs({
      args,
      options: {
        suites: text,
        rows: text,
        subjects: text,
        rounds: text,
        seconds: text,
        json: text,
        chart: text,
        help: { type: 'boolean' },
      },
    }).values;
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}

function chooseSuites(flags: Flags): Suite<unknown>[] {
  const suiteNames = parseNames('--suites', flags.suites, names(SUITES));
  const suites = SUITES.filter((suite) => suiteNames.includes(suite.name));
  const rows = parseNames('--rows', flags.rows, suites.flatMap(rowNames));
  const subjects = parseNames('--subjects', flags.subjects, names(suites.flatMap((suite) => suite.subjects)));
  const narrowed = suites.map((suite) => ({
    ...suite,
    idle: suite.idle && rows.includes(IDLE),
    rows: suite.rows.filter((row) => rows.includes(row.name)),
    trials: suite.trials?.filter((trial) => rows.includes(trial.name)),
    subjects: suite.subjects.filter((subject) => subjects.includes(subject.name)),
  }));
  if (!narrowed.some(hasWork)) throw new UsageError('no suite has both one of those rows and one of those subjects');
  return narrowed.filter(hasWork);
}

export function parseOptions(args: string[]): Options {
  const flags = readFlags(args);
  return {
    help: flags.help ?? false,
    suites: chooseSuites(flags),
    rounds: parseCount('--rounds', flags.rounds) ?? DEFAULT_ROUNDS,
    seconds: parseCount('--seconds', flags.seconds),
    jsonPath: parsePath('--json', flags.json),
    chartPath: parsePath('--chart', flags.chart),
  };
}
