/** Trials with many connections open. */
import { setTimeout as delay } from 'node:timers/promises';
import { transfer } from '../loads/iperf3.js';
import { LONG_ANSWER_PATH, startNginx } from '../loads/nginx.js';
import type { SubjectLabel } from '../results.js';
import { HTTP_SERVICE, type Route } from '../route.js';
import type { Daemon } from '../system/child.js';
import { ownProgram } from '../system/own-programs.js';
import { DEFAULT_CONDITIONS, type Testbed } from '../testbed.js';
import { type Trial, watchGrowth } from './trial.js';

const BUSY_SECONDS = 2;
const STILL_MS = 500;

async function gather(testbed: Testbed, route: Route, count: number, path = '/'): Promise<[Daemon, timeMs: number]> {
  const { address, port } = route.entrance(HTTP_SERVICE);
  const crowd = testbed.start(route.client, ownProgram(testbed.workspace, 'crowd', address, port, count, path));
  return [crowd, Number(await testbed.waitForOutput(crowd, /opened in (\S+) ms/))];
}

/** Each connection carries a request when it is opened, and another after the busy one has run. */
export function openConnections(count: number, subjects: SubjectLabel[]): Trial<'time' | 'host' | 'guest' | 'busy'> {
  return {
    name: `connections-${count}`,
    title: `${count} open connections`,
    conditions: DEFAULT_CONDITIONS,
    subjects,
    gauges: {
      time: { title: 'time to open them', unit: 'ms' },
      host: { title: "the host's memory for each", unit: 'KiB' },
      guest: { title: "the agent's memory for each", unit: 'KiB' },
      busy: { title: 'one busy, against its speed alone', unit: '×', higherIsBetter: true },
    },
    async run(testbed, subject) {
      const deployment = await subject.deploy(testbed);
      const route = deployment.offer;
      const speed = async (seconds: number): Promise<number> => (await transfer(testbed, route, 'up', seconds)).rate;
      await startNginx(testbed, route);
      const growth = watchGrowth(deployment);
      const [crowd, time] = await gather(testbed, route, count);
      const [host, guest] = [growth('host') / count / 1024, growth('guest') / count / 1024];
      await speed(1);
      const crowded = await speed(BUSY_SECONDS);
      process.kill(crowd.pid, 'SIGUSR2');
      await testbed.waitForOutput(crowd, /asked again in (\S+) ms/);
      await testbed.stop(crowd);
      await speed(1);
      return { time, host, guest, busy: crowded / (await speed(BUSY_SECONDS)) };
    },
  };
}

/** Each client asks for a gigabyte and stops reading. A new connection must then still work. */
export function stoppedReaders(count: number, subjects: SubjectLabel[]): Trial<'host' | 'guest'> {
  return {
    name: `stopped-${count}`,
    title: `${count} stopped readers`,
    conditions: DEFAULT_CONDITIONS,
    subjects,
    gauges: {
      host: { title: "the host's growth", unit: 'MiB' },
      guest: { title: "the agent's growth", unit: 'MiB' },
    },
    async run(testbed, subject) {
      const deployment = await subject.deploy(testbed);
      await startNginx(testbed, deployment.offer);
      const growth = watchGrowth(deployment);
      await gather(testbed, deployment.offer, count, LONG_ANSWER_PATH);
      const peak = { host: 0, guest: 0 };
      // Until the kernel's buffers are full, and neither end has grown for a while.
      for (let stillRounds = 0; stillRounds < 4; await delay(STILL_MS)) {
        const now = { host: growth('host') / 2 ** 20, guest: growth('guest') / 2 ** 20 };
        stillRounds = now.host + now.guest < peak.host + peak.guest + 1 ? stillRounds + 1 : 0;
        peak.host = Math.max(peak.host, now.host);
        peak.guest = Math.max(peak.guest, now.guest);
      }
      await gather(testbed, deployment.offer, 1);
      return peak;
    },
  };
}
