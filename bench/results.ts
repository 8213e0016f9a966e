/** What a benchmark found: plain data, which `--json` writes as it is. */

export interface Results {
  readonly machine: Machine;
  readonly rounds: number;
  /** Subjects and rows that could not run here, each with the reason. */
  readonly leftOut: readonly string[];
  readonly suites: readonly SuiteResult[];
}

export interface Figures {
  readonly subjects: readonly SubjectLabel[];
  /** By subject name; absent unless the idle row ran. */
  readonly idle: Readonly<Record<string, IdleUsage | Failure>> | undefined;
  readonly rows: readonly RowResult[];
}

export interface SuiteResult extends Figures {
  readonly name: string;
  readonly title: string;
  readonly description: string;
  readonly targets: readonly Verdict[];
}

export interface Verdict {
  readonly target: string;
  readonly measured: number | undefined;
  readonly unit: string;
  /** A target is not measured when a subject that it needs was left out, stalled or failed. */
  readonly outcome: 'met' | 'missed' | 'not measured';
  readonly notes: readonly string[];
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
  /** Of one run; absent for a trial's figures. */
  readonly seconds: number | undefined;
  readonly rateUnit: string;
  readonly lowerIsFaster: boolean;
  /** Absent where the subjects have no lasting processes to watch. */
  readonly cpuCostUnit: string | undefined;
  /** By subject name. */
  readonly cells: Readonly<Record<string, Measured | Failure>>;
}

export interface Measured {
  readonly status: 'ok';
  /** One for each round. */
  readonly rates: readonly number[];
  readonly cpuCosts: readonly number[];
  /** Straight after the last round; absent for a trial's figures. */
  readonly residentBytes?: PerEnd;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? Number.NaN) + (sorted[Math.ceil(middle)] ?? Number.NaN)) / 2;
}

/** How many times as fast as the other a subject is, by their medians, unless either has none. */
export function ratio(row: RowResult | undefined, subjectName: string, otherName: string): number | undefined {
  const cell = row?.cells[subjectName];
  const other = row?.cells[otherName];
  if (cell?.status !== 'ok' || other?.status !== 'ok') return undefined;
  const quotient = median(cell.rates) / median(other.rates);
  return row?.lowerIsFaster ? 1 / quotient : quotient;
}

export interface FailedCell extends Failure {
  readonly subject: SubjectLabel;
  readonly rowTitle: string;
}

export function failures({ subjects, idle, rows }: Figures): FailedCell[] {
  return [{ title: 'idle', cells: idle }, ...rows].flatMap(({ title, cells }) =>
    subjects.flatMap((subject) => {
      const cell = cells?.[subject.name];
      return cell === undefined || cell.status === 'ok' ? [] : [{ ...cell, subject, rowTitle: title }];
    }),
  );
}

/** A peer's stall is a finding about that peer. Any other failure is a fault of portmux or of the benchmark. */
export function isFault({ subject, status }: FailedCell): boolean {
  return subject.role !== 'peer' || status !== 'stalled';
}
