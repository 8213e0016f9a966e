/** The report. Each section gives nothing when the benchmark measured nothing for it. */
import { IDLE_SECONDS } from '../measure.js';
import {
  type Failure,
  type Figures,
  failures,
  type IdleUsage,
  type Measured,
  median,
  type PerEnd,
  type Results,
  type RowResult,
  ratio,
  type SubjectLabel,
  type SuiteResult,
  type Verdict,
} from '../results.js';
import { ORDINARY_USER_ID } from '../system/namespace.js';
import { DEFAULT_CONDITIONS } from '../testbed.js';
import { formatNumber, formatTable } from './format.js';

const NO_FIGURE = '–';

function list(heading: string, items: readonly string[]): string[] {
  return items.length === 0 ? [] : [heading, items.map((item) => `- ${item}`).join('\n')];
}

function table(heading: string, caption: string, header: readonly string[], body: readonly string[][]): string[] {
  return body.length === 0 || header.length < 2 ? [] : [`### ${heading}`, caption, formatTable(header, body)];
}

function titles(subjects: readonly SubjectLabel[]): string[] {
  return subjects.map((subject) => subject.title);
}

function withProcesses(figures: Figures): SubjectLabel[] {
  return figures.subjects.filter((subject) => subject.role !== 'baseline');
}

function watchedRows(figures: Figures): RowResult[] {
  return figures.rows.filter((row) => row.cpuCostUnit !== undefined);
}

function showCell<Good extends { status: 'ok' }>(
  cell: Good | Failure | undefined,
  show: (good: Good) => string,
): string {
  if (cell === undefined) return NO_FIGURE;
  return cell.status === 'ok' ? show(cell) : cell.status;
}

function showEnds(values: PerEnd, unitSize: number): string {
  return `${(values.host / unitSize).toFixed(1)} / ${(values.guest / unitSize).toFixed(1)}`;
}

function showRates({ rates }: Measured): string {
  const spread = `(${formatNumber(Math.min(...rates))}–${formatNumber(Math.max(...rates))})`;
  return rates.length > 1 ? `${formatNumber(median(rates))} ${spread}` : formatNumber(median(rates));
}

function showRatio(value: number | undefined): string {
  return value === undefined ? NO_FIGURE : `${value.toFixed(2)}×`;
}

function setUp({ machine, rounds, suites }: Results): string[] {
  const rows = suites.flatMap((suite) => suite.rows).filter((row) => row.seconds !== undefined);
  const usual = DEFAULT_CONDITIONS.congestionControl;
  const exceptions = rows
    .filter((row) => row.congestionControl !== usual)
    .map((row) => `; ${row.congestionControl} in "${row.title}"`);
  const runLengths = [...new Set(rows.map((row) => row.seconds))].sort();
  const schedule = `rounds: ${rounds}, after a warm-up; a run lasts ${runLengths.join(', ')} s`;
  return list('## Set-up', [
    `${machine.date.slice(0, 10)}: ${machine.processor}, ${machine.cores} cores, ${formatNumber(machine.memoryBytes / 1e9)} GB`,
    `${machine.kernel}; net.core.wmem_max ${machine.maxSocketBufferBytes ?? 'unknown'}; everything runs as uid ${ORDINARY_USER_ID}`,
    machine.versions.join(', '),
    `congestion control in every namespace: ${usual}${[...new Set(exceptions)].join('')}`,
    ...(rows.length > 0 ? [schedule] : []),
  ]);
}

function speed({ subjects, rows }: Figures): string[] {
  const line = (row: RowResult): string[] => [
    `${row.title} (${row.rateUnit})`,
    ...subjects.map(({ name }) => showCell(row.cells[name], showRates)),
  ];
  return table('Figures', 'Median (lowest–highest).', ['', ...titles(subjects)], rows.map(line));
}

function ratios({ subjects, rows }: Figures): string[] {
  const others = subjects.filter((subject) => subject.role !== 'product');
  const products = subjects.filter((subject) => subject.role === 'product');
  return products.flatMap((product) =>
    table(
      `Ratios: ${product.title}`,
      `Its speed divided by each other subject's, by their medians. Above 1, ${product.title} is better.`,
      ['', ...titles(others)],
      rows
        .map((row) => [row.title, ...others.map((other) => showRatio(ratio(row, product.name, other.name)))])
        .filter(([, ...cells]) => cells.some((cell) => cell !== NO_FIGURE)),
    ),
  );
}

function cpu(figures: Figures): string[] {
  const subjects = withProcesses(figures);
  const line = (row: RowResult): string[] => [
    `${row.title} (${row.cpuCostUnit})`,
    ...subjects.map(({ name }) => showCell(row.cells[name], (cell: Measured) => formatNumber(median(cell.cpuCosts)))),
  ];
  const caption = 'Median user and system time of both ends together, forked children included.';
  return table('CPU', caption, ['', ...titles(subjects)], watchedRows(figures).map(line));
}

function footprint(figures: Figures): string[] {
  const { idle } = figures;
  const subjects = withProcesses(figures);
  const idleLine = (label: string, show: (usage: IdleUsage) => string): string[][] =>
    idle === undefined ? [] : [[label, ...subjects.map(({ name }) => showCell(idle[name], show))]];
  const afterLine = (row: RowResult): string[] => [
    `after ${row.title} (MB)`,
    ...subjects.map(({ name }) =>
      showCell(row.cells[name], ({ residentBytes }: Measured) =>
        residentBytes ? showEnds(residentBytes, 1e6) : NO_FIGURE,
      ),
    ),
  ];
  return table(
    'Resident memory and idle CPU',
    "Host end / guest end, each the sum of that end's processes; one that makes the guest is all host end. " +
      'A megabyte is 1,000,000 bytes.',
    ['', ...titles(subjects)],
    [
      ...idleLine(`CPU in ${IDLE_SECONDS} idle seconds (ms)`, (usage) => showEnds(usage.cpuSeconds, 1e-3)),
      ...idleLine('idle (MB)', (usage) => showEnds(usage.residentBytes, 1e6)),
      ...watchedRows(figures).map(afterLine),
    ],
  );
}

function targets(verdicts: readonly Verdict[]): string[] {
  if (verdicts.every(({ measured }) => measured === undefined)) return [];
  const line = ({ target, measured, unit, outcome, notes }: Verdict): string[] => [
    target,
    measured === undefined || unit === '×' ? showRatio(measured) : `${measured.toFixed(1)} ${unit}`,
    notes.length > 0 ? `${outcome} (${notes.join('; ')})` : outcome,
  ];
  return ['### Targets', formatTable(['target', 'measured', 'outcome'], verdicts.map(line))];
}

function section(suite: SuiteResult): string[] {
  const failed = failures(suite).map(
    (cell) => `${cell.subject.title}, ${cell.rowTitle}: ${cell.status}: ${cell.reason}`,
  );
  return [
    `## ${suite.title}`,
    suite.description,
    ...speed(suite),
    ...ratios(suite),
    ...cpu(suite),
    ...footprint(suite),
    ...list('### Stalls and errors', failed),
    ...targets(suite.targets),
  ];
}

export function renderReport(results: Results): string {
  return [...setUp(results), ...list('## Left out', results.leftOut), ...results.suites.flatMap(section)].join('\n\n');
}
