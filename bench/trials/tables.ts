/** Trials with many forwards, guests or rules. */

import type { Load } from '../loads/load.js';
import { newConnections, requests } from '../loads/wrk.js';
import { IDLE_SECONDS, watchIdle } from '../measure.js';
import { outboundThrough } from '../networks/network.js';
import { portmuxNic } from '../networks/portmux-nic.js';
import type { SubjectLabel } from '../results.js';
import { portmuxLinux } from '../subjects/portmux.js';
import type { Deployment } from '../subjects/subject.js';
import { expose } from '../subjects/vpnkit.js';
import { ownProgram } from '../system/own-programs.js';
import { liveThreadCpuSeconds, residentBytes } from '../system/process-tree.js';
import { DEFAULT_CONDITIONS, type Testbed } from '../testbed.js';
import { pidsOf, type Trial } from './trial.js';

/** Below the testbed's ephemeral ports, and clear of the services'. */
const FIRST_PORT = 100;

export type TableKey = 'time' | 'memory' | 'cost';

function tableTrial(things: string, count: number, run: Trial<TableKey>['run']): Trial<TableKey> {
  return {
    name: `${things}-${count}`,
    title: `${count} ${things}`,
    conditions: DEFAULT_CONDITIONS,
    subjects: [portmuxLinux],
    gauges: {
      time: { title: 'time to add them', unit: 'ms' },
      memory: { title: "the host's memory", unit: 'MB' },
      cost: { title: "the host's CPU for a request", unit: 'µs' },
    },
    run,
  };
}

function hostMegabytes(deployment: Deployment): number {
  return residentBytes(pidsOf(deployment, 'host')) / 1e6;
}

async function hostCostUs(testbed: Testbed, deployment: Deployment, load: Load = requests(64)): Promise<number> {
  const runner = await load.prepare(testbed, deployment.offer);
  await runner(load.warmUpSeconds);
  const before = liveThreadCpuSeconds(pidsOf(deployment, 'host'));
  const { count } = await runner(1);
  return ((liveThreadCpuSeconds(pidsOf(deployment, 'host')) - before) / count) * 1e6;
}

export function idlePorts(count: number, subjects: SubjectLabel[]): Trial<'host' | 'guest' | 'cpu'> {
  const ports = `${FIRST_PORT}-${FIRST_PORT + count - 1}`;
  return {
    name: `ports-${count}`,
    title: `idle with ${count} ports`,
    conditions: { ...DEFAULT_CONDITIONS, hostOptions: ['-p', `${ports}:${ports}`] },
    subjects,
    gauges: {
      host: { title: "the host's memory", unit: 'MB' },
      guest: { title: "the agent's memory", unit: 'MB' },
      cpu: { title: `CPU of both in ${IDLE_SECONDS} s`, unit: 'ms' },
    },
    async run(testbed, subject) {
      const { residentBytes: resident, cpuSeconds: cpu } = await watchIdle(await subject.deploy(testbed));
      return { host: resident.host / 1e6, guest: resident.guest / 1e6, cpu: (cpu.host + cpu.guest) * 1000 };
    },
  };
}

/** Each is added by a call of its own. */
export function forwards(count: number): Trial<TableKey> {
  return tableTrial('forwards', count, async (testbed, subject) => {
    const deployment = await subject.deploy(testbed);
    const startMs = performance.now();
    for (let port = FIRST_PORT; port < FIRST_PORT + count; port++) {
      await expose(testbed.controlPath, { forwardedPort: port, serverPort: port });
    }
    const [time, memory] = [performance.now() - startMs, hostMegabytes(deployment)];
    return { time, memory, cost: await hostCostUs(testbed, deployment) };
  });
}

/** Beside the one whose forward is measured. One process stands in for them all. */
export function guests(count: number): Trial<TableKey> {
  return tableTrial('guests', count, async (testbed, subject) => {
    const deployment = await subject.deploy(testbed);
    const agents = testbed.start(testbed.guest, ownProgram(testbed.workspace, 'agents', testbed.channelPath, count));
    const time = Number(await testbed.waitForOutput(agents, /connected in (\S+) ms/));
    return { time, memory: hostMegabytes(deployment), cost: await hostCostUs(testbed, deployment) };
  });
}

/** No rule matches, so each new flow is held against all. Rules come only at the start, so the time is the start's. */
export function rules(count: number): Trial<TableKey> {
  const hostOptions = Array.from(
    { length: count },
    (_, index) => `--deny=10.${100 + (index >> 8)}.${index & 255}.0/24`,
  );
  const trial = tableTrial('rules', count, async (testbed) => {
    const startMs = performance.now();
    const deployment = await outboundThrough(portmuxNic).deploy(testbed);
    const [time, memory] = [performance.now() - startMs, hostMegabytes(deployment)];
    return { time, memory, cost: await hostCostUs(testbed, deployment, newConnections(16)) };
  });
  return {
    ...trial,
    conditions: { ...DEFAULT_CONDITIONS, hostOptions },
    gauges: {
      ...trial.gauges,
      time: { title: 'time to start both ends', unit: 'ms' },
      cost: { title: "the host's CPU for a request on a new connection", unit: 'µs' },
    },
  };
}
