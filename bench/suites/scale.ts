import { LIMITS } from '../../src/base/limits.js';
import { portmuxLinux, portmuxPortable } from '../subjects/portmux.js';
import { vpnkit } from '../subjects/vpnkit.js';
import { atLeast, growsAtMost, under } from '../targets.js';
import { busyInCrowd, openConnections, stoppedReaders } from '../trials/connections.js';
import { forwards, guests, idlePorts, rules } from '../trials/tables.js';
import { gaugeRow } from '../trials/trial.js';
import type { Suite } from './suite.js';

const ENDS = ['host', 'guest'] as const;
/** One tick of the kernel's accounting: `top` shows nothing below it. */
const NO_CPU_MS = 10;
/** What a cost that does not grow may differ by, from one noisy run to another. */
const SAME = 1.25;

const subjects = [portmuxLinux, portmuxPortable, vpnkit];
const idle = idlePorts(5000, [portmuxLinux, portmuxPortable]);
const few = openConnections(800, [portmuxLinux]);
const many = openConnections(8000, subjects);
const busy = busyInCrowd(8000, [portmuxLinux]);
const stopped = stoppedReaders(1000, subjects);
const tables = [
  [forwards(500), forwards(5000)],
  [guests(9), guests(90)],
  [rules(500), rules(5000)],
] as const;

export const scale: Suite = {
  name: 'scale',
  title: 'Scale',
  description: 'A host and an agent on a Unix socket, started afresh for each round.',
  subjects,
  rows: [],
  trials: [idle, few, many, busy, stopped, ...tables.flat()],
  idle: false,
  targets: [
    ...ENDS.map((end) => under(gaugeRow(idle, end), portmuxLinux, 70, 'MB')),
    under(gaugeRow(idle, 'cpu'), portmuxLinux, NO_CPU_MS, 'ms'),
    ...ENDS.map((end) => under(gaugeRow(many, end), portmuxLinux, 8, 'KiB')),
    atLeast(gaugeRow(busy, 'share'), portmuxLinux, 0.9, '×'),
    ...ENDS.map((end) => under(gaugeRow(stopped, end), portmuxLinux, LIMITS.maxMemoryBytes / 2 ** 20, 'MiB')),
    growsAtMost(gaugeRow(few, 'time'), gaugeRow(many, 'time'), portmuxLinux, 10),
    ...ENDS.map((end) => growsAtMost(gaugeRow(few, end), gaugeRow(many, end), portmuxLinux, 1)),
    ...tables.flatMap(([small, large]) =>
      (['time', 'memory', 'cost'] as const).map((key) =>
        growsAtMost(gaugeRow(small, key), gaugeRow(large, key), portmuxLinux, key === 'cost' ? SAME : 10),
      ),
    ),
  ],
};
