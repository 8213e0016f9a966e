/** The kinds of promise that a suite can make for portmux, and whether its figures bear them out. */
import { type End, type Figures, median, type RowResult, ratio, type SubjectLabel, type Verdict } from './results.js';

type RowLabel = Pick<RowResult, 'name' | 'title'>;

export type Target = (figures: Figures) => Verdict;

function outcome(measured: number | undefined, isMet: (value: number) => boolean): Verdict['outcome'] {
  if (measured === undefined) return 'not measured';
  return isMet(measured) ? 'met' : 'missed';
}

function resultOf(figures: Figures, row: RowLabel): RowResult | undefined {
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
export function faster(row: RowLabel, product: SubjectLabel, factor: number, ...peers: SubjectLabel[]): Target {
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

function medianOf(figures: Figures, row: RowLabel, subject: SubjectLabel): number | undefined {
  const cell = resultOf(figures, row)?.cells[subject.name];
  return cell?.status === 'ok' ? median(cell.rates) : undefined;
}

function bounded(sign: string, holds: (value: number, bound: number) => boolean) {
  return (row: RowLabel, product: SubjectLabel, bound: number, unit: string): Target =>
    (figures) => {
      const measured = medianOf(figures, row, product);
      return {
        target: `${row.title}: ${product.title} ${sign} ${bound} ${unit}`,
        measured,
        unit,
        outcome: outcome(measured, (value) => holds(value, bound)),
        notes: absences(resultOf(figures, row), [product]),
      };
    };
}

export const under = bounded('<', (value, bound) => value < bound);
export const atLeast = bounded('≥', (value, bound) => value >= bound);

export function growsAtMost(small: RowLabel, large: RowLabel, product: SubjectLabel, factor: number): Target {
  const target = `${large.title}: ≤ ${factor}× that of a tenth as many`;
  return (figures) => {
    const [before, after] = [small, large].map((row) => medianOf(figures, row, product));
    const measured = before === undefined || after === undefined ? undefined : after / before;
    return { target, measured, unit: '×', outcome: outcome(measured, (value) => value <= factor), notes: [] };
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
