/**
 * What the parsers of files share: rules and faults that know their line.
 */
import { SpellingFault } from '../../base/spelling.js';
import type { ForwardSpec } from '../endpoint.js';

export interface FileRule {
  readonly line: number;
  readonly spec: ForwardSpec;
}

export class FileFault extends Error {
  readonly line: number;

  constructor(line: number, message: string) {
    super(message);
    this.line = line;
  }
}

export function onLine(line: number, parse: () => ForwardSpec[]): FileRule[] {
  try {
    return parse().map((spec) => ({ line, spec }));
  } catch (error) {
    throw error instanceof SpellingFault ? new FileFault(line, error.message) : error;
  }
}
