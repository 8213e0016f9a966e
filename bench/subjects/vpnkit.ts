/**
 * vpnkit-forwarder on both ends of a Unix socket.
 *
 * Both ends are given a path for every socket: a number, or an option left out, means a vsock port of the machine.
 */
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { LOOPBACK, SERVICES, type Service } from '../route.js';
import { missingPrograms, program } from '../system/programs.js';
import type { Testbed } from '../testbed.js';
import { type Deployment, forwardedRoute, type Subject } from './subject.js';

const FORWARDER = 'vpnkit-forwarder';
const CONTROL_TIMEOUT_MS = 10_000;

async function expose(socketPath: string, service: Service): Promise<void> {
  const call = request({
    socketPath,
    method: 'PUT',
    path: '/forwards/expose/port',
    headers: { 'content-type': 'application/json' },
    agent: false,
    signal: AbortSignal.timeout(CONTROL_TIMEOUT_MS),
  });
  call.end(
    JSON.stringify({
      proto: 'tcp',
      out_ip: LOOPBACK,
      out_port: service.forwardedPort,
      in_ip: LOOPBACK,
      in_port: service.serverPort,
    }),
  );
  const [response] = (await once(call, 'response')) as [IncomingMessage];
  const body = await text(response);
  if (response.statusCode !== 200) throw new Error(`${FORWARDER} refused a forward: ${body.trim()}`);
}

async function deploy(testbed: Testbed): Promise<Deployment> {
  const forwarder = testbed.workspace.runnable(program(FORWARDER));
  const channel = testbed.path('channel.sock');
  const control = testbed.path('host-control.sock');

  const host = testbed.start(testbed.host, {
    name: `the host's ${FORWARDER}`,
    argv: [forwarder, '-data-listen', channel, '-control-listen', control],
  });
  await testbed.waitForUnixListener(testbed.host, channel);
  const guest = testbed.start(testbed.guest, {
    name: `the guest's ${FORWARDER}`,
    argv: [forwarder, '-data-connect', channel, '-control-listen', testbed.path('guest-control.sock')],
  });
  await testbed.waitForUnixConnection(testbed.guest, channel);
  await testbed.waitForUnixListener(testbed.host, control);
  for (const service of SERVICES) await expose(control, service);
  return { offer: await forwardedRoute(testbed), hostEnd: [host], guestEnd: [guest] };
}

/** It has no option that prints a version, but Go records the commit in the binary. */
async function version(): Promise<string> {
  const binary = await readFile(program(FORWARDER), 'latin1');
  const commit = /vcs\.revision=([0-9a-f]{12})/.exec(binary)?.[1];
  return `${FORWARDER} ${commit === undefined ? 'of unknown version' : `commit ${commit}`}`;
}

export const vpnkit: Subject = {
  name: 'vpnkit',
  title: FORWARDER,
  role: 'peer',
  missing: () => missingPrograms([FORWARDER]),
  version,
  deploy,
};
