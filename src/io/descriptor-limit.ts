import { readFileSync } from 'node:fs';
import { attempt } from '../base/attempt.js';

/** What macOS gives a process at the most, unless it is tuned. */
const USUAL_LIMIT = 10_240;

/** How many descriptors this process may have. Node raises its soft limit to the hard one as it starts. */
export function descriptorLimit(): number {
  const limits = attempt(() => readFileSync('/proc/self/limits', 'utf8')) ?? '';
  return Number(/^Max open files +(\d+)/m.exec(limits)?.[1] ?? USUAL_LIMIT);
}
