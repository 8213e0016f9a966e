import { mock } from 'node:test';
import t from 'tap';
import { PortmuxError } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { Log } from '../../src/base/log.js';

t.test('warnings are folded, and their number is bounded', async (t) => {
  const lines = [];
  const log = new Log({ warn: (_fields, message) => lines.push(message) });
  mock.timers.enable({ apis: ['setTimeout'] });
  for (let i = 0; i < 5; i++) log.warn(new PortmuxError('IO_ERROR', 'same'));
  for (let i = 0; i < 1000; i++) log.warn(new PortmuxError('IO_ERROR', `other ${i}`));
  const atOnce = lines.splice(0);
  mock.timers.tick(LIMITS.foldMs);
  log.warn(new PortmuxError('IO_ERROR', 'same'));
  mock.timers.reset();
  t.strictSame([atOnce.length, atOnce[0], atOnce[1]], [LIMITS.distinctWarnings, 'same', 'other 0']);
  t.strictSame(lines, ['4 more times: same', '901 more warnings were left out', 'same']);
});
