/** Numbers and tables that read well both on a terminal and as Markdown. */

const THREE_DIGITS = new Intl.NumberFormat('en-US', { minimumSignificantDigits: 3, maximumSignificantDigits: 3 });

/** Three significant digits, and `k` for thousands: 0.812, 24.0, 4.31k. */
export function formatNumber(value: number): string {
  return value >= 999.5 ? `${THREE_DIGITS.format(value / 1000)}k` : THREE_DIGITS.format(value);
}

/** The first column holds labels and is aligned left; the others are aligned right. */
export function formatTable(header: readonly string[], body: readonly (readonly string[])[]): string {
  const widths = header.map((title, column) =>
    Math.max(3, title.length, ...body.map((cells) => cells[column]?.length ?? 0)),
  );
  const line = (cells: readonly string[]): string => {
    const padded = widths.map((width, column) => (cells[column] ?? '')[column === 0 ? 'padEnd' : 'padStart'](width));
    return `| ${padded.join(' | ')} |`;
  };
  const rule = widths.map((width, column) => (column === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`));
  return [header, rule, ...body].map(line).join('\n');
}
