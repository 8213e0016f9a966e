/** What a benchmark found: plain data, which `--json` writes as it is. */

export interface Results {
  readonly machine: Machine;
  readonly rounds: number;
  /** Subjects and rows that could not run here, each with the reason. */
  readonly leftOut: readonly string[];
  readonly subjects: readonly SubjectLabel[];
  /** By subject name; absent unless the idle row ran. */
  readonly idle: Readonly<Record<string, IdleUsage | Failure>> | undefined;
  readonly rows: readonly RowResult[];
}

export interface Machine {
  readonly date: string;
  readonly processor: string;
  readonly cores: number;
  readonly memoryBytes: number;
  readonly kernel: string;
  readonly maxSocketBufferBytes: number | undefined;
  readonly versions: readonly string[];
}

export interface SubjectLabel {
  /** As typed after `--subjects`. */
  readonly name: string;
  readonly title: string;
  /** Ratios set each product against every subject that is not one. The baseline has no processes. */
  readonly role: 'product' | 'peer' | 'baseline';
}

export interface Failure {
  readonly status: 'error' | 'stalled';
  readonly reason: string;
}

export type End = 'host' | 'guest';
export type PerEnd = Readonly<Record<End, number>>;

export interface IdleUsage {
  readonly status: 'ok';
  readonly residentBytes: PerEnd;
  readonly cpuSeconds: PerEnd;
}

export interface RowResult {
  readonly name: string;
  readonly title: string;
  readonly congestionControl: string;
  readonly seconds: number;
  readonly rateUnit: string;
  readonly cpuCostUnit: string;
  /** By subject name. */
  readonly cells: Readonly<Record<string, Measured | Failure>>;
}

export interface Measured {
  readonly status: 'ok';
  /** One for each round. */
  readonly rates: readonly number[];
  readonly cpuCosts: readonly number[];
  /** Straight after the last round. */
  readonly residentBytes: PerEnd;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? Number.NaN) + (sorted[Math.ceil(middle)] ?? Number.NaN)) / 2;
}

/** The ratio of two subjects' median rates, unless either has none. */
export function ratio(row: RowResult | undefined, subjectName: string, otherName: string): number | undefined {
  const cell = row?.cells[subjectName];
  const other = row?.cells[otherName];
  return cell?.status === 'ok' && other?.status === 'ok' ? median(cell.rates) / median(other.rates) : undefined;
}

/** One line for each measurement that failed. */
export function failures(results: Results): string[] {
  return [{ title: 'idle', cells: results.idle }, ...results.rows].flatMap(({ title, cells }) =>
    results.subjects.flatMap((subject) => {
      const cell = cells?.[subject.name];
      return cell === undefined || cell.status === 'ok'
        ? []
        : [`${subject.title}, ${title}: ${cell.status}: ${cell.reason}`];
    }),
  );
}
