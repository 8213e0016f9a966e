/** One iperf3 flow, TCP or UDP, counted where the bytes arrive. */
import { IPERF3_SERVICE, type Route } from '../route.js';
import { lastLines, type Output } from '../system/child.js';
import { missingPrograms, program, programVersion } from '../system/programs.js';
import type { Testbed } from '../testbed.js';
import { assertProgress, type Load, runClient, SLICE_SECONDS, type Work } from './load.js';

/** Up is from the client to the server. */
export type Direction = 'up' | 'down';

/** The parts of `iperf3 --json` that are used. */
interface Iperf3Report {
  readonly error?: string;
  readonly intervals?: readonly { readonly sum: { readonly bytes: number; readonly seconds: number } }[];
  readonly end?: { readonly sum_received?: { readonly bytes: number; readonly bits_per_second: number } };
}

function parseReport(output: Output): Iperf3Report {
  try {
    return JSON.parse(output.stdout) as Iperf3Report;
  } catch {
    throw new Error(`iperf3 gave no report: ${lastLines(output.stdout + output.stderr)}`);
  }
}

function readWork(output: Output, seconds: number): Work {
  const { error, intervals = [], end } = parseReport(output);
  const received = end?.sum_received;
  if (error !== undefined || !output.succeeded || received === undefined) {
    throw new Error(`iperf3: ${error ?? lastLines(output.stderr)}`);
  }
  const stillSeconds = intervals.reduce((total, { sum }) => total + (sum.bytes === 0 ? sum.seconds : 0), 0);
  assertProgress(received.bytes === 0 ? seconds : stillSeconds, seconds);
  return { rate: received.bits_per_second / 1e9, count: received.bytes };
}

/** Each run has a server of its own: one that is still winding up the last test turns the next away. */
export async function transfer(
  testbed: Testbed,
  route: Route,
  direction: Direction,
  seconds: number,
  more: readonly string[] = [],
): Promise<Work> {
  const iperf3 = testbed.workspace.runnable(program('iperf3'));
  const { serverPort } = IPERF3_SERVICE;
  const server = testbed.start(route.server, {
    name: 'the iperf3 server',
    argv: [iperf3, '--server', `--bind=${route.serverAddress}`, `--port=${serverPort}`],
  });
  try {
    await testbed.waitForPort(route.server, serverPort);
    const { address, port } = route.entrance(IPERF3_SERVICE);
    const options = [
      `--client=${address}`,
      `--port=${port}`,
      `--time=${seconds}`,
      `--interval=${SLICE_SECONDS}`,
      '--json',
      ...more,
    ];
    if (direction === 'down') options.push('--reverse');
    return readWork(await runClient(route, { name: 'iperf3', argv: [iperf3, ...options] }, seconds), seconds);
  } finally {
    await testbed.stop(server);
  }
}

export function bulk(direction: Direction): Load {
  return {
    unit: { rate: 'Gbit/s', cpuCost: { name: 's/GB', scale: 1e9 } },
    defaultSeconds: 2,
    warmUpSeconds: 1,
    missing: () => missingPrograms(['iperf3']),
    versions: async () => [await programVersion('iperf3', '--version', /iperf (\S+)/)],
    prepare: async (testbed, route) => (seconds) => transfer(testbed, route, direction, seconds),
  };
}

/** The sender does not hold back, so most may be dropped. Only those that arrive count. */
export function datagrams(sizeBytes: number): Load {
  const options = ['--udp', '--bitrate=0', `--length=${sizeBytes}`];
  return {
    ...bulk('up'),
    unit: { rate: 'datagrams/s', cpuCost: { name: 'µs/datagram', scale: 1e6 } },
    prepare: async (testbed, route) => async (seconds) => {
      const { rate, count } = await transfer(testbed, route, 'up', seconds, options);
      return { rate: (rate * 1e9) / 8 / sizeBytes, count: count / sizeBytes };
    },
  };
}
