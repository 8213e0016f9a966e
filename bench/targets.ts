/** The kinds of promise that a suite can make for portmux, and whether its figures bear them out. */
import { type End, type Figures, median, type RowResult, ratio, type SubjectLabel, type Verdict } from './results.js';
import type { Row } from './rows.js';

export type Target = (figures: Figures) => Verdict;

function outcome(measured: number | undefined, isMet: (value: number) => boolean): Verdict['outcome'] {
  if (measured === undefined) return 'not measured';
  return isMet(measured) ? 'met' : 'missed';
}

function resultOf(figures: Figures, row: Row<unknown>): RowResult | undefined {
  return figures.rows.find(({ name }) => name === row.name);
}

/** Says which of the subjects have no figure in a row that ran, and why. */
function absences(result: RowResult | undefined, subjects: readonly SubjectLabel[]): string[] {
  if (result === undefined) return [];
  const words = { stalled: 'stalled', error: 'failed', absent: 'did not run' };
  return subjects.flatMap(({ name, title }) => {
    const status = result.cells[name]?.status ?? 'absent';
    return status === 'ok' ? [] : [`${title} ${words[status]}`];
  });
}

/** Given several peers, it holds the product against the fastest of those that have a figure. */
export function faster(row: Row<unknown>, product: SubjectLabel, factor: number, ...peers: SubjectLabel[]): Target {
  const titles = peers.map((peer) => peer.title).join(', ');
  const target = `${row.title}: ${product.title} ≥ ${factor}× ${peers.length > 1 ? `the best of ${titles}` : titles}`;
  return (figures) => {
    const result = resultOf(figures, row);
    const [best] = peers
      .flatMap((peer) => {
        const lead = ratio(result, product.name, peer.name);
        return lead === undefined ? [] : [{ peer, lead }];
      })
      .sort((a, b) => a.lead - b.lead);
    const notes = absences(result, [product, ...peers]);
    if (best !== undefined && peers.length > 1) notes.unshift(`against ${best.peer.title}`);
    return { target, measured: best?.lead, unit: '×', outcome: outcome(best?.lead, (lead) => lead >= factor), notes };
  };
}

/** For a row whose figures are milliseconds. */
export function quickerThan(row: Row<unknown>, product: SubjectLabel, limitMs: number): Target {
  const target = `${row.title}: ${product.title} < ${limitMs} ms`;
  return (figures) => {
    const result = resultOf(figures, row);
    const cell = result?.cells[product.name];
    const measured = cell?.status === 'ok' ? median(cell.rates) : undefined;
    const notes = absences(result, [product]);
    return { target, measured, unit: 'ms', outcome: outcome(measured, (value) => value < limitMs), notes };
  };
}

export function smallWhenIdle(product: SubjectLabel, end: End, limitMegabytes: number): Target {
  const target = `idle: ${product.title} ${end === 'host' ? 'host' : 'agent'} < ${limitMegabytes} MB resident`;
  return (figures) => {
    const usage = figures.idle?.[product.name];
    const measured = usage?.status === 'ok' ? usage.residentBytes[end] / 1e6 : undefined;
    return { target, measured, unit: 'MB', outcome: outcome(measured, (value) => value < limitMegabytes), notes: [] };
  };
}
