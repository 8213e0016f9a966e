/**
 * A command that asks the control socket one question, and prints the answer.
 */
import { Command } from 'commander';
import { type ClientOptions, controlClient, queryOf, withClientOptions } from './client-options.js';
import { withExamples } from './main.js';
import { printResult } from './output.js';

export function queryCommand<T>(
  name: string,
  description: string,
  route: string,
  format: (answer: T) => string,
): Command {
  const command = withClientOptions(new Command(name).description(description)).action(
    async (options: ClientOptions) => {
      const request = { method: 'GET', route: route + queryOf({ guest: options.guest }) } as const;
      printResult(options.json, await (await controlClient(options)).call<T>(request), format);
    },
  );
  return withExamples(command, `portmux ${name}`, `portmux ${name} --json`);
}
