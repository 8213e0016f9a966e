/** The command line. */
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { parseArgs } from 'node:util';
import { ROWS, type Row } from './rows.js';
import { SUBJECTS } from './subjects/all.js';
import type { Subject } from './subjects/subject.js';

const DEFAULT_ROUNDS = 3;
/** Chosen like a row, though it has no load. */
const IDLE = 'idle';
const ROW_NAMES: readonly string[] = [IDLE, ...ROWS.map((row) => row.name)];
const SUBJECT_NAMES: readonly string[] = SUBJECTS.map((subject) => subject.name);

export const USAGE = `Usage: npm run bench -- [OPTIONS]

Measures portmux beside its peers, between network namespaces. Needs Linux and root.

  --rows LIST       some of ${ROW_NAMES.join(',')}
  --subjects LIST   some of ${SUBJECT_NAMES.join(',')}
  --rounds N        runs of each subject in each row (default ${DEFAULT_ROUNDS})
  --seconds N       length of a run (default 2 for iperf3, 1 for wrk)
  --json FILE       also write the figures of every round to FILE
  --help            print this

Exit code: 0 done, whether or not the targets were met; 1 something failed or stalled; 2 wrong usage.`;

export interface Options {
  readonly help: boolean;
  readonly idle: boolean;
  readonly rows: readonly Row[];
  readonly subjects: readonly Subject[];
  readonly rounds: number;
  readonly seconds: number | undefined;
  readonly jsonPath: string | undefined;
}

export class UsageError extends Error {}

function parseNames(option: string, list: string | undefined, known: readonly string[]): readonly string[] {
  const names = list?.split(',') ?? known;
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new UsageError(`${option} has no "${unknown}"; choose from ${known.join(',')}`);
  return names;
}

/** Whole numbers only: neither iperf3 nor wrk takes a fraction of a second. */
function parseCount(option: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (!/^[1-9]\d{0,3}$/.test(text))
    throw new UsageError(`${option} takes a whole number from 1 to 9999, not "${text}"`);
  return Number(text);
}

function readFlags(
  args: string[],
): Partial<Record<'rows' | 'subjects' | 'rounds' | 'seconds' | 'json', string> & { help: boolean }> {
  const text = { type: 'string' } as const;
  try {
    return parseArgs({
      args,
      options: { rows: text, subjects: text, rounds: text, seconds: text, json: text, help: { type: 'boolean' } },
    }).values;
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}

export function parseOptions(args: string[]): Options {
  const flags = readFlags(args);
  const rowNames = parseNames('--rows', flags.rows, ROW_NAMES);
  const subjectNames = parseNames('--subjects', flags.subjects, SUBJECT_NAMES);
  if (flags.json !== undefined && !existsSync(dirname(flags.json))) {
    throw new UsageError(`--json: there is no folder ${dirname(flags.json)}`);
  }
  return {
    help: flags.help ?? false,
    idle: rowNames.includes(IDLE),
    rows: ROWS.filter((row) => rowNames.includes(row.name)),
    subjects: SUBJECTS.filter((subject) => subjectNames.includes(subject.name)),
    rounds: parseCount('--rounds', flags.rounds) ?? DEFAULT_ROUNDS,
    seconds: parseCount('--seconds', flags.seconds),
    jsonPath: flags.json,
  };
}
