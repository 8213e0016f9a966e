/** The rows of the report: a load, and the conditions that it runs under. */
import { bulk } from './loads/iperf3.js';
import type { Load } from './loads/load.js';
import { newConnections, requests } from './loads/wrk.js';
import { type Conditions, DEFAULT_CONDITIONS } from './testbed.js';

export interface Row {
  /** As typed after `--rows`. */
  readonly name: string;
  readonly title: string;
  readonly load: Load;
  readonly conditions: Conditions;
}

function row(name: string, title: string, load: Load, conditions: Partial<Conditions> = {}): Row {
  return { name, title, load, conditions: { ...DEFAULT_CONDITIONS, ...conditions } };
}

export const bulkUp: Row = row('up', 'bulk up', bulk('up'));
export const bulkDown: Row = row('down', 'bulk down', bulk('down'));

export const ROWS: readonly Row[] = [
  bulkUp,
  bulkDown,
  row('up-bbr', 'bulk up, BBR', bulk('up'), { congestionControl: 'bbr' }),
  row('requests-1', '1 connection', requests(1)),
  row('requests-64', '64 connections', requests(64)),
  row('connections', 'new connections', newConnections(16)),
];
