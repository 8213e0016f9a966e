/** A web server that costs as little as one can: one process, no log, a fixed answer from memory. */
import { truncateSync } from 'node:fs';
import { HTTP_SERVICE, type Route } from '../route.js';
import { program } from '../system/programs.js';
import type { Testbed } from '../testbed.js';

/** Unless told otherwise, nginx makes a folder for each of these where only root may. */
const TEMPORARY_KINDS: readonly string[] = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];

/** An answer that no buffers hold. The file is sparse. */
export const LONG_ANSWER_PATH = '/long';
const LONG_ANSWER_BYTES = 2 ** 30;

function config(address: string): string {
  return `
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events { worker_connections 10000; }
http {
  access_log off;
  # The default would close a connection after 1,000 requests.
  keepalive_requests 1000000000;
  ${TEMPORARY_KINDS.map((kind) => `${kind}_temp_path nginx-temporary;`).join('\n  ')}
  server {
    # With the kernel's own choice, 1,000 long answers alone would use up the machine's TCP memory.
    listen ${address}:${HTTP_SERVICE.serverPort} backlog=4096 sndbuf=128k;
    location / { return 200 "ok\\n"; }
    location ${LONG_ANSWER_PATH} { root .; }
  }
}
`;
}

export async function startNginx(testbed: Testbed, route: Route): Promise<void> {
  const nginx = testbed.workspace.runnable(program('nginx'));
  const configPath = testbed.writeFile('nginx.conf', config(route.serverAddress));
  truncateSync(testbed.writeFile(LONG_ANSWER_PATH, ''), LONG_ANSWER_BYTES);
  testbed.start(route.server, { name: 'nginx', argv: [nginx, '-p', testbed.path('.'), '-c', configPath] });
  await testbed.waitForPort(route.server, HTTP_SERVICE.serverPort);
}
