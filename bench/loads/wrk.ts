/** Small HTTP requests: one wrk thread against nginx. */
import { HTTP_SERVICE } from '../route.js';
import { lastLines, type Output } from '../system/child.js';
import { missingPrograms, program, programVersion } from '../system/programs.js';
import { assertProgress, type Load, runClient, SLICE_SECONDS, type Unit } from './load.js';
import { startNginx } from './nginx.js';

/**
 * Prints exact totals as a last line of JSON; a script with only `done` costs nothing during the run.
 * wrk samples its rate only in slices where a request finished, so the number of samples reveals a stall.
 */
const REPORT_SCRIPT = `
function done(summary, latency, rates)
  local slices = 0
  for index = 1, #rates do
    local _, count = rates(index)
    slices = slices + count
  end
  local errors = summary.errors
  io.write(string.format(
    '{"requests":%d,"durationUs":%d,"p99Us":%d,"busySlices":%d,"errors":{"connect":%d,"read":%d,"write":%d,"timeout":%d,"status":%d}}\\n',
    summary.requests, summary.duration, latency:percentile(99), slices, errors.connect, errors.read, errors.write, errors.timeout, errors.status))
end
`;

interface WrkReport {
  readonly requests: number;
  readonly durationUs: number;
  readonly p99Us: number;
  readonly busySlices: number;
  readonly errors: Readonly<Record<string, number>>;
}

function readReport(output: Output, seconds: number): WrkReport {
  const line = /^\{.*\}$/m.exec(output.stdout)?.[0];
  if (!output.succeeded || line === undefined) throw new Error(`wrk: ${lastLines(output.stdout + output.stderr)}`);
  const report = JSON.parse(line) as WrkReport;
  const errors = Object.entries(report.errors).filter(([, count]) => count > 0);
  if (errors.length > 0)
    throw new Error(`wrk counted errors: ${errors.map(([kind, count]) => `${kind} ${count}`).join(', ')}`);
  assertProgress(seconds - report.busySlices * SLICE_SECONDS, seconds);
  return report;
}

function perSecond({ requests, durationUs }: WrkReport): number {
  return requests / (durationUs / 1e6);
}

function wrkLoad(unit: Unit, options: readonly string[], figure: (report: WrkReport) => number = perSecond): Load {
  return {
    unit,
    defaultSeconds: 1,
    // On two busy cores, V8 takes about that long to compile the path of a request.
    warmUpSeconds: 2,
    missing: () => missingPrograms(['wrk', 'nginx']),
    versions: () =>
      Promise.all([programVersion('wrk', '--version', /wrk (\S+)/), programVersion('nginx', '-v', /nginx\/(\S+)/)]),
    async prepare(testbed, route) {
      await startNginx(testbed, route);
      const wrk = testbed.workspace.runnable(program('wrk'));
      const script = testbed.writeFile('report.lua', REPORT_SCRIPT);
      const { address, port } = route.entrance(HTTP_SERVICE);
      return async (seconds) => {
        const args = [
          '--threads=1',
          `--duration=${seconds}s`,
          `--script=${script}`,
          ...options,
          `http://${address}:${port}/`,
        ];
        const report = readReport(await runClient(route, { name: 'wrk', argv: [wrk, ...args] }, seconds), seconds);
        return { rate: figure(report), count: report.requests };
      };
    },
  };
}

/** Each connection stays open and has one request in flight. */
export function requests(connections: number): Load {
  return wrkLoad({ rate: 'requests/s', cpuCost: { name: 'µs/request', scale: 1e6 } }, [`--connections=${connections}`]);
}

/** Each connection carries one request and is closed by the server. */
export function newConnections(atOnce: number): Load {
  return wrkLoad({ rate: 'connections/s', cpuCost: { name: 'µs/connection', scale: 1e6 } }, [
    `--connections=${atOnce}`,
    '--header=Connection: close',
  ]);
}

/** The time within which 99 in 100 requests on one connection are answered. */
export const slowRequests: Load = wrkLoad(
  { rate: 'ms', lowerIsFaster: true },
  ['--connections=1'],
  ({ p99Us }) => p99Us / 1000,
);
