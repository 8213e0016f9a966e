/** What portmux promises, and whether a benchmark bears it out. */
import { type End, type Results, ratio } from './results.js';
import { bulkDown, bulkUp, type Row } from './rows.js';
import { portmuxLinux, portmuxPortable } from './subjects/portmux.js';
import { ssh } from './subjects/ssh.js';
import type { Subject } from './subjects/subject.js';
import { vpnkit } from './subjects/vpnkit.js';

const MAX_IDLE_MEGABYTES = 70;

export interface Verdict {
  readonly target: string;
  readonly measured: number | undefined;
  readonly unit: '×' | 'MB';
  /** A target is not measured when a subject that it needs was left out or failed. */
  readonly outcome: 'met' | 'missed' | 'not measured';
}

type Target = (results: Results) => Verdict;

function outcome(measured: number | undefined, isMet: (value: number) => boolean): Verdict['outcome'] {
  if (measured === undefined) return 'not measured';
  return isMet(measured) ? 'met' : 'missed';
}

function faster(row: Row, product: Subject, factor: number, peer: Subject): Target {
  return (results) => {
    const result = results.rows.find(({ name }) => name === row.name);
    const measured = ratio(result, product.name, peer.name);
    const target = `${row.title}: ${product.title} ≥ ${factor}× ${peer.title}`;
    return { target, measured, unit: '×', outcome: outcome(measured, (value) => value >= factor) };
  };
}

function smallWhenIdle(product: Subject, end: End): Target {
  return (results) => {
    const usage = results.idle?.[product.name];
    const measured = usage?.status === 'ok' ? usage.residentBytes[end] / 1e6 : undefined;
    const target = `idle: ${product.title} ${end === 'host' ? 'host' : 'agent'} < ${MAX_IDLE_MEGABYTES} MB resident`;
    return { target, measured, unit: 'MB', outcome: outcome(measured, (value) => value < MAX_IDLE_MEGABYTES) };
  };
}

const TARGETS: readonly Target[] = [
  ...[bulkUp, bulkDown].flatMap((row) => [
    faster(row, portmuxLinux, 10, vpnkit),
    faster(row, portmuxLinux, 2, ssh),
    faster(row, portmuxPortable, 4, vpnkit),
  ]),
  ...[portmuxLinux, portmuxPortable].flatMap((product) => [
    smallWhenIdle(product, 'host'),
    smallWhenIdle(product, 'guest'),
  ]),
];

export function judge(results: Results): Verdict[] {
  return TARGETS.map((target) => target(results));
}
