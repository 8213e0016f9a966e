// The manual's tables say what the code says.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { ERROR_CODES } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { VERSION } from '../../src/base/version.js';
import { portmuxProgram } from '../../src/cli/portmux.js';
import { ROOT } from '../support/programs.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const UNITS = { '': 1, KiB: 1024, MiB: 1024 * 1024, ms: 1, s: 1000 };

t.test('the version is that of package.json', async (t) => {
  t.equal(VERSION, JSON.parse(read('package.json')).version);
});

t.test('the table of limits', async (t) => {
  const rows = [...read('docs/limits.md').matchAll(/^\| `(\w+)` \| ([\d,]+) ?(\w*) \|/gm)];
  const documented = rows.map(([, name, value, unit]) => [name, Number(value.replaceAll(',', '')) * UNITS[unit]]);
  t.strictSame(Object.fromEntries(documented), LIMITS);
});

t.test('the table of error codes', async (t) => {
  const documented = [...read('docs/errors.md').matchAll(/^\| `([A-Z_]+)` \|/gm)].map(([, code]) => code);
  t.strictSame(documented.sort(), [...ERROR_CODES].sort());
});

t.test('every option is described', async (t) => {
  const page = read('docs/commands.md');
  const program = portmuxProgram();
  const options = program
    .createHelp()
    .visibleCommands(program)
    .flatMap((command) => command.options.map(({ long }) => long));
  t.ok(options.length > 10);
  t.strictSame(
    options.filter((option) => !page.includes(option)),
    [],
  );
});

t.test('links lead somewhere', async (t) => {
  const pages = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)];
  const links = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:|#)([^)#]+)/g)].map(([, to]) => join(dirname(page), to)),
  );
  t.ok(links.length > 5);
  t.strictSame(
    links.filter((link) => !existsSync(join(ROOT, link))),
    [],
  );
});
