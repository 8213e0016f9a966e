// Builds dist/: each command as one file that starts quickly, and the library with its type declarations.
import { execFileSync } from 'node:child_process';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('..', import.meta.url));
const shared = { absWorkingDir: root, bundle: true, platform: 'node', target: 'node20', logLevel: 'warning' };

await Promise.all([
  build({
    ...shared,
    entryPoints: ['cmd/portmux.ts', 'cmd/expose-port.ts'],
    outdir: 'dist',
    outExtension: { '.js': '.cjs' },
    // CommonJS spares each process the start-up time and memory of Node's ES module loader.
    format: 'cjs',
    // V8 keeps the source in memory. The names stay, for profiles and stack traces.
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': 'moduleUrl' },
    banner: { js: "'use strict';const moduleUrl = require('node:url').pathToFileURL(__filename).href;" },
    // Node reads the whole bundle at each start, so large packages that few commands need stay outside it. ws uses the
    // last two if they happen to be installed.
    external: ['koffi', 'yaml', 'fast-xml-parser', 'prom-client', 'bufferutil', 'utf-8-validate'],
  }),
  build({
    ...shared,
    entryPoints: ['src/index.ts'],
    outdir: 'dist',
    format: 'esm',
    splitting: true,
    chunkNames: 'chunks/[name]-[hash]',
    packages: 'external',
  }),
]);

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
execFileSync(process.execPath, [tsc, '--project', 'tsconfig.types.json'], { cwd: root, stdio: 'inherit' });
