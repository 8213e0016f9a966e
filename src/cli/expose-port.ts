/**
 * `expose-port`. The forward lasts as long as this process's request to the host does, so no way of ending the
 * process can leave it behind.
 */
import { Command } from 'commander';
import type { ForwardInfo } from '../control/api.js';
import { controlClient } from './client-options.js';
import { type ExposeOptions, exposeRequest, formatForward, withExposeArguments } from './expose.js';
import { withExamples } from './main.js';
import { printResult } from './output.js';

async function hold(from: string, to: string, options: ExposeOptions): Promise<void> {
  const request = exposeRequest(from, to, options, true);
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(0));
  let forward: ForwardInfo | undefined;
  for await (const line of (await controlClient(options)).lines(request)) {
    if (forward) {
      process.stderr.write(`expose-port: ${formatForward(forward)} was removed\n`);
    } else {
      forward = line as ForwardInfo;
      printResult(options.json, forward, formatForward);
    }
  }
}

export function exposePortProgram(): Command {
  const program = new Command('expose-port').description('Hold a forward of a running `portmux host` until this ends.');
  return withExamples(
    withExposeArguments(program).action(hold),
    'expose-port host:8080 guest:80',
    'expose-port host:5353/udp guest:53',
    'expose-port host:/tmp/docker.sock guest:/run/docker.sock',
    'expose-port guest:5432 host:5432',
  );
}
