import { forwards } from './forwards.js';
import type { Suite } from './suite.js';

/** In the order of the report's sections. */
export const SUITES: readonly Suite<unknown>[] = [forwards];
