/** The benchmark's own small programs, from bench/programs/. Each is bundled once, beside portmux, where it finds koffi. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { CHECKOUT, stageBundle } from './bundle.js';
import type { Command } from './child.js';
import type { Workspace } from './workspace.js';

export function ownProgram(workspace: Workspace, name: string, ...args: (string | number)[]): Command {
  const [node] = stageBundle(workspace);
  const outfile = join(workspace.root, `${name}.cjs`);
  if (!existsSync(outfile)) {
    const entryPoints = [join(CHECKOUT, 'bench/programs', `${name}.ts`)];
    const define = { 'import.meta.url': '__filename' };
    buildSync({ entryPoints, outfile, bundle: true, platform: 'node', external: ['koffi'], define });
  }
  return { name: `the ${name}`, argv: [node, outfile, ...args.map(String)] };
}
