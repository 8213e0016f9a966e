/** `portmux host` and `portmux agent` from dist/, over a Unix socket, with default settings. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { IPERF3_SERVICE, SERVICES, type Service } from '../route.js';
import { BUNDLE, CHECKOUT, stageBundle } from '../system/bundle.js';
import { type Command, run } from '../system/child.js';
import type { Testbed } from '../testbed.js';
import { type Deployment, forwardedRoute, type Subject } from './subject.js';

type BackEnd = 'linux' | 'portable';

export function publishOptions(services: readonly Service[]): string[] {
  return services.flatMap((service) => ['-p', `${service.forwardedPort}:${service.serverPort}`]);
}

async function deploy(testbed: Testbed, backEnd: BackEnd): Promise<Deployment> {
  const bundle = stageBundle(testbed.workspace);
  const command = (verb: string, ...args: string[]): Command => ({
    name: `portmux ${verb}`,
    argv: [...bundle, verb, ...args],
    env: { PORTMUX_IO: backEnd },
  });
  const channel = testbed.channelPath;
  const control = testbed.controlPath;
  const { forwardsUdp, hostOptions } = testbed.conditions;
  const options = [...publishOptions(SERVICES), ...hostOptions];
  if (forwardsUdp) options.push('-u', `${IPERF3_SERVICE.forwardedPort}:${IPERF3_SERVICE.serverPort}`);

  const host = testbed.start(
    testbed.host,
    command('host', '--listen', `unix:${channel}`, '--control', control, ...options),
  );
  await testbed.waitForUnixListener(testbed.host, channel);
  const agent = testbed.start(testbed.guest, command('agent', '--connect', `unix:${channel}`));
  await testbed.waitForUnixConnection(testbed.guest, channel);
  await testbed.waitForUnixListener(testbed.host, control);

  const status = await run(testbed.host.asOrdinaryUser(command('status', '--json', '--control', control)));
  const { io } = JSON.parse(status) as { io?: unknown };
  if (io !== backEnd) throw new Error(`portmux status names the ${io} back end, not ${backEnd}`);
  return { offer: await forwardedRoute(testbed), hostEnd: [host], guestEnd: [agent] };
}

async function version(): Promise<string> {
  const manifest = JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8')) as { version?: unknown };
  return `portmux ${manifest.version}`;
}

/** What all the subjects that run dist/ have in common. */
export const PORTMUX_BUILD: Pick<Subject, 'role' | 'missing' | 'version'> = {
  role: 'product',
  missing: () => (existsSync(join(CHECKOUT, BUNDLE)) ? [] : [BUNDLE]),
  version,
};

function portmux(backEnd: BackEnd): Subject {
  return {
    ...PORTMUX_BUILD,
    name: backEnd,
    title: `portmux ${backEnd}`,
    deploy: (testbed) => deploy(testbed, backEnd),
  };
}

export const portmuxLinux: Subject = portmux('linux');
export const portmuxPortable: Subject = portmux('portable');
