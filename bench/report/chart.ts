/** The main rows as bars, in SVG: a line of panels for each suite. A whisker spans the lowest and the highest round. */
import { median, type Results, type RowResult, type SubjectLabel, type SuiteResult } from '../results.js';
import { formatNumber } from './format.js';

const CHARTED_ROWS: readonly string[] = ['up', 'down', 'requests-64'];
const PANEL = { width: 250, barWidth: 190, lineHeight: 18 } as const;
const LABEL_WIDTH = 130;
const COLOURS: Readonly<Record<SubjectLabel['role'], string>> = {
  product: '#1f6feb',
  peer: '#8c959f',
  baseline: '#d0d7de',
};

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x.toFixed(0)}" y="${y}" ${attributes}>${content.replaceAll('&', '&amp;').replaceAll('<', '&lt;')}</text>`;
}

function panel(subjects: readonly SubjectLabel[], row: RowResult, x: number, y: number): string[] {
  const cells = subjects.map(({ name }) => row.cells[name]);
  const scale = PANEL.barWidth / Math.max(...cells.flatMap((cell) => (cell?.status === 'ok' ? cell.rates : [])));
  const bars = subjects.map(({ role }, index) => {
    const cell = cells[index];
    const baseline = y + (index + 1) * PANEL.lineHeight;
    if (cell?.status !== 'ok') return text(x, baseline, cell?.status ?? '');
    const [low, middle, high] = [Math.min(...cell.rates), median(cell.rates), Math.max(...cell.rates)];
    return (
      `<rect x="${x}" y="${baseline - 11}" width="${(middle * scale).toFixed(1)}" height="13" fill="${COLOURS[role]}"/>` +
      `<path d="M${(x + low * scale).toFixed(1)} ${baseline - 4.5}h${((high - low) * scale).toFixed(1)}" stroke="#24292f"/>` +
      text(x + high * scale + 4, baseline, formatNumber(middle))
    );
  });
  return [text(x, y, `${row.title} (${row.rateUnit})`, 'fill="#57606a"'), ...bars];
}

function line({ title, subjects, rows }: SuiteResult, y: number): string[] {
  const top = y + PANEL.lineHeight;
  return [
    text(8, y, title, 'font-weight="bold"'),
    ...subjects.map((subject, index) =>
      text(LABEL_WIDTH - 8, top + (index + 1) * PANEL.lineHeight, subject.title, 'text-anchor="end"'),
    ),
    ...rows.flatMap((row, index) => panel(subjects, row, LABEL_WIDTH + index * PANEL.width, top)),
  ];
}

export function renderChart({ suites }: Results): string {
  const parts: string[] = [];
  let y = PANEL.lineHeight;
  for (const suite of suites) {
    const rows = suite.rows.filter(({ name }) => CHARTED_ROWS.includes(name));
    if (rows.length === 0) continue;
    parts.push(...line({ ...suite, rows }, y));
    y += (suite.subjects.length + 3) * PANEL.lineHeight;
  }
  const size = `width="${LABEL_WIDTH + CHARTED_ROWS.length * PANEL.width}" height="${y - PANEL.lineHeight}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12" fill="#24292f">`,
    '<title>portmux beside its peers; longer is faster</title>',
    `<rect ${size} fill="#fff"/>`,
    ...parts,
    '</svg>\n',
  ].join('\n');
}
