import { startUp as startUpLoad } from '../loads/start-up.js';
import { startUpOf } from '../networks/launcher.js';
import { pasta } from '../networks/pasta.js';
import { portmuxRun } from '../networks/portmux-run.js';
import { row } from '../rows.js';
import type { Command } from '../system/child.js';
import { under } from '../targets.js';
import type { Suite } from './suite.js';

const MAX_START_UP_MS = 500;

const runTrue = row('start-up', 'start-up', startUpLoad);

export const startUp: Suite<Command> = {
  name: 'start-up',
  title: 'Start-up',
  description:
    'The wall time to make a network, run `true` in it and exit. A round gives the median of several starts.',
  subjects: [portmuxRun, pasta].map(startUpOf),
  rows: [runTrue],
  idle: false,
  targets: [under(runTrue, portmuxRun, MAX_START_UP_MS, 'ms')],
};
