/** Trials with many connections open. */
import { setTimeout as delay } from 'node:timers/promises';
import { transfer } from '../loads/iperf3.js';
import { LONG_ANSWER_PATH, startNginx } from '../loads/nginx.js';
import { tcpBufferBytes } from '../machine.js';
import { median, type SubjectLabel } from '../results.js';
import { HTTP_SERVICE, type Route } from '../route.js';
import type { Daemon } from '../system/child.js';
import { ownProgram } from '../system/own-programs.js';
import { DEFAULT_CONDITIONS, Testbed } from '../testbed.js';
import { type Trial, watchGrowth } from './trial.js';

const BUSY_TURNS = 5;
const STILL_MS = 500;

async function gather(testbed: Testbed, route: Route, count: number, path = '/'): Promise<[Daemon, timeMs: number]> {
  const { address, port } = route.entrance(HTTP_SERVICE);
  const crowd = testbed.start(route.client, ownProgram(testbed.workspace, 'crowd', address, port, count, path));
  return [crowd, Number(await testbed.waitForOutput(crowd, /opened in (\S+) ms/))];
}

/** Each connection carries a request when it is opened, and another once all are. */
export function openConnections(count: number, subjects: SubjectLabel[]): Trial<'time' | 'host' | 'guest'> {
  return {
    name: `connections-${count}`,
    title: `${count} open connections`,
    conditions: DEFAULT_CONDITIONS,
    subjects,
    gauges: {
      time: { title: 'time to open them', unit: 'ms' },
      host: { title: "the host's memory for each", unit: 'KiB' },
      guest: { title: "the agent's memory for each", unit: 'KiB' },
    },
    async run(testbed, subject) {
      const deployment = await subject.deploy(testbed);
      await startNginx(testbed, deployment.offer);
      const growth = watchGrowth(deployment);
      const [crowd, time] = await gather(testbed, deployment.offer, count);
      process.kill(crowd.pid, 'SIGUSR2');
      await testbed.waitForOutput(crowd, /asked again in (\S+) ms/);
      return { time, host: growth('host') / count / 1024, guest: growth('guest') / count / 1024 };
    },
  };
}

/** The subject is started twice, and the one with the crowd takes turns with the one without. */
export function busyInCrowd(count: number, subjects: SubjectLabel[]): Trial<'share'> {
  return {
    name: `busy-${count}`,
    title: `one busy connection among ${count}`,
    conditions: DEFAULT_CONDITIONS,
    subjects,
    gauges: { share: { title: 'against its speed alone', unit: '×', higherIsBetter: true } },
    async run(testbed, subject) {
      const twin = await Testbed.create(testbed.workspace, testbed.conditions);
      try {
        const [crowded, alone] = [(await subject.deploy(testbed)).offer, (await subject.deploy(twin)).offer];
        await startNginx(testbed, crowded);
        await gather(testbed, crowded, count);
        const shares: number[] = [];
        for (let turn = 0; turn <= BUSY_TURNS; turn++) {
          shares.push((await transfer(testbed, crowded, 'up', 1)).rate / (await transfer(twin, alone, 'up', 1)).rate);
        }
        // The first turn is the warm-up.
        return { share: median(shares.slice(1)) };
      } finally {
        await twin.close();
      }
    },
  };
}

/** Each client asks for a gigabyte and stops reading. A new connection must then still work. */
export function stoppedReaders(count: number, subjects: SubjectLabel[]): Trial<'host' | 'guest' | 'kernel'> {
  return {
    name: `stopped-${count}`,
    title: `${count} stopped readers`,
    conditions: DEFAULT_CONDITIONS,
    subjects,
    gauges: {
      host: { title: "the host's growth", unit: 'MiB' },
      guest: { title: "the agent's growth", unit: 'MiB' },
      kernel: { title: "the machine's TCP buffers", unit: 'MiB' },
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
      return { ...peak, kernel: tcpBufferBytes() / 2 ** 20 };
    },
  };
}
