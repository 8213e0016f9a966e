/**
 * vpnkit-forwarder on both ends of a Unix socket.
 *
 * Both ends are given a path for every socket: a number, or an option left out, means a vsock port of the machine.
 */
import { IPERF3_SERVICE, LOOPBACK, SERVICES, type Service } from '../route.js';
import { goProgramVersion, missingPrograms, program } from '../system/programs.js';
import { sendJson } from '../system/unix-http.js';
import type { Testbed } from '../testbed.js';
import { type Deployment, forwardedRoute, type Subject } from './subject.js';

const FORWARDER = 'vpnkit-forwarder';

/** portmux has the same route. */
export function expose(socketPath: string, service: Service, proto: 'tcp' | 'udp' = 'tcp'): Promise<void> {
  return sendJson(socketPath, 'PUT', '/forwards/expose/port', {
    proto,
    out_ip: LOOPBACK,
    out_port: service.forwardedPort,
    in_ip: LOOPBACK,
    in_port: service.serverPort,
  });
}

async function deploy(testbed: Testbed): Promise<Deployment> {
  const forwarder = testbed.workspace.runnable(program(FORWARDER));
  const channel = testbed.channelPath;
  const control = testbed.controlPath;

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
  if (testbed.conditions.forwardsUdp) await expose(control, IPERF3_SERVICE, 'udp');
  return { offer: await forwardedRoute(testbed), hostEnd: [host], guestEnd: [guest] };
}

export const vpnkit: Subject = {
  name: 'vpnkit',
  title: FORWARDER,
  role: 'peer',
  missing: () => missingPrograms([FORWARDER]),
  version: () => goProgramVersion(FORWARDER),
  deploy,
};
