import type { Command } from 'commander';
import type { ForwardInfo } from '../control/api.js';
import { formatTable } from './output.js';
import { queryCommand } from './query.js';

function row({ from, to, state, held, error }: ForwardInfo): string[] {
  return [from, to, `${state}${held ? ', held' : ''}${error ? `: ${error.message}` : ''}`];
}

export function lsCommand(): Command {
  return queryCommand<ForwardInfo[]>('ls', 'list the forwards', '/v1/forwards', (forwards) =>
    formatTable([['FROM', 'TO', 'STATE'], ...forwards.map(row)]),
  );
}
