/**
 * Results on standard output, for people or as JSON.
 */
import { printable } from '../base/untrusted.js';

export function printResult<T>(json: boolean | undefined, value: T, format: (value: T) => string): void {
  // A reader that has seen enough, as `head` does, is no failure.
  if (process.stdout.listenerCount('error') === 0) process.stdout.on('error', () => {});
  process.stdout.write(`${json ? JSON.stringify(value) : format(value)}\n`);
}

/** Columns, aligned with spaces. */
export function formatTable(rows: readonly (readonly string[])[]): string {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  }
  return cells
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}
