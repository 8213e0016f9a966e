/** Two socats for each service, joined by a Unix socket. They fork, and open that socket anew, for every connection. */
import { LOOPBACK, SERVICES } from '../route.js';
import type { Command, Daemon } from '../system/child.js';
import { missingPrograms, program, programVersion } from '../system/programs.js';
import type { Testbed } from '../testbed.js';
import { type Deployment, forwardedRoute, type Subject } from './subject.js';

const BUFFER_BYTES = 256 * 1024;
/** socat's own backlog of 5 drops connections when 64 arrive together. */
const LISTEN_OPTIONS = 'fork,backlog=4096';

function relay(from: string, to: string): Command {
  return { name: 'socat', argv: [program('socat'), '-b', String(BUFFER_BYTES), `${from},${LISTEN_OPTIONS}`, to] };
}

async function deploy(testbed: Testbed): Promise<Deployment> {
  const hostEnd: Daemon[] = [];
  const guestEnd: Daemon[] = [];
  for (const { serverPort, forwardedPort } of SERVICES) {
    const socket = testbed.path(`${serverPort}.sock`);
    guestEnd.push(
      testbed.start(testbed.guest, relay(`UNIX-LISTEN:${socket}`, `TCP4:${LOOPBACK}:${serverPort},nodelay`)),
    );
    hostEnd.push(
      testbed.start(
        testbed.host,
        relay(`TCP4-LISTEN:${forwardedPort},bind=${LOOPBACK},nodelay`, `UNIX-CONNECT:${socket}`),
      ),
    );
    await testbed.waitForUnixListener(testbed.guest, socket);
  }
  return { offer: await forwardedRoute(testbed), hostEnd, guestEnd };
}

export const socat: Subject = {
  name: 'socat',
  title: 'two socats',
  role: 'peer',
  missing: () => missingPrograms(['socat']),
  version: () => programVersion('socat', '-V', /socat version (\S+)/),
  deploy,
};
