/** `ssh -L` to an sshd in the guest, over a veth pair. */
import { overRoundTrip } from '../delay.js';
import { LOOPBACK, SERVICES } from '../route.js';
import { missingPrograms, program, programVersion } from '../system/programs.js';
import { prepareSshLogin } from '../system/ssh-login.js';
import { joinByVeth } from '../system/veth.js';
import type { Testbed } from '../testbed.js';
import { type Deployment, forwardedRoute, type Subject } from './subject.js';

/** Reserved for benchmarks by RFC 2544. */
export const HOST_ADDRESS = '198.18.0.1';
export const GUEST_ADDRESS = '198.18.0.2';
const SSH_PORT = 22;

async function deploy(testbed: Testbed): Promise<Deployment> {
  await joinByVeth([testbed.host, `${HOST_ADDRESS}/30`], [testbed.guest, `${GUEST_ADDRESS}/30`]);
  const { serverConfig, clientConfig, passwdPath } = await prepareSshLogin(testbed.host, testbed.folder, {
    listenAddress: `${GUEST_ADDRESS}:${SSH_PORT}`,
    shell: '/bin/false',
  });
  const forwards = SERVICES.flatMap((service) => [
    '-L',
    `${LOOPBACK}:${service.forwardedPort}:${LOOPBACK}:${service.serverPort}`,
  ]);

  const server = testbed.start(testbed.guest, {
    name: 'sshd',
    argv: [program('sshd'), '-D', '-e', '-f', serverConfig],
    passwdPath,
  });
  await testbed.waitForPort(testbed.guest, SSH_PORT);
  const { port } = await overRoundTrip(testbed, testbed.guest, { address: GUEST_ADDRESS, port: SSH_PORT });
  const client = testbed.start(testbed.host, {
    name: 'ssh',
    argv: [program('ssh'), '-N', '-F', clientConfig, '-p', String(port), ...forwards, GUEST_ADDRESS],
  });
  return { offer: await forwardedRoute(testbed), hostEnd: [client], guestEnd: [server] };
}

export const ssh: Subject = {
  name: 'ssh',
  title: 'ssh -L',
  role: 'peer',
  missing: () => missingPrograms(['ssh', 'sshd', 'ssh-keygen']),
  version: () => programVersion('ssh', '-V', /OpenSSH_([^\s,]+)/),
  deploy,
};
