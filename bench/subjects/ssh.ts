/**
 * `ssh -L` to an sshd in the guest, over a veth pair.
 *
 * An sshd that is not root can log in only its own user id. It gets a throw-away account for that id, with no shell,
 * since `nobody` is locked on many machines and the benchmark leaves their accounts alone.
 */
import { readFileSync } from 'node:fs';
import { LOOPBACK, SERVICES } from '../route.js';
import { run } from '../system/child.js';
import { ORDINARY_USER_ID } from '../system/namespace.js';
import { missingPrograms, program, programVersion } from '../system/programs.js';
import type { Testbed } from '../testbed.js';
import { type Deployment, forwardedRoute, type Subject } from './subject.js';

/** OpenSSH's fastest cipher wherever the processor has AES instructions. */
const CIPHER = 'aes128-gcm@openssh.com';
/** Reserved for benchmarks by RFC 2544. */
const HOST_ADDRESS = '198.18.0.1';
const GUEST_ADDRESS = '198.18.0.2';
const SSH_PORT = 22;
const USER = 'portmux-bench';

async function joinByVeth({ host, guest }: Testbed): Promise<void> {
  await host.ip('link', 'add', 'to-guest', 'type', 'veth', 'peer', 'name', 'to-host', 'netns', guest.path);
  await host.ip('address', 'add', `${HOST_ADDRESS}/30`, 'dev', 'to-guest');
  await guest.ip('address', 'add', `${GUEST_ADDRESS}/30`, 'dev', 'to-host');
  await host.ip('link', 'set', 'to-guest', 'up');
  await guest.ip('link', 'set', 'to-host', 'up');
}

/** Gives the path of the private key; the public one is beside it. */
async function generateKey(testbed: Testbed, name: string): Promise<string> {
  const path = testbed.path(name);
  await run(
    testbed.host.asOrdinaryUser({
      name: 'ssh-keygen',
      argv: [program('ssh-keygen'), '-q', '-t', 'ed25519', '-N', '', '-f', path],
    }),
  );
  return path;
}

function serverConfig(hostKey: string, userKey: string): string {
  return `
ListenAddress ${GUEST_ADDRESS}:${SSH_PORT}
HostKey "${hostKey}"
AuthorizedKeysFile "${userKey}.pub"
AuthenticationMethods publickey
Ciphers ${CIPHER}
PidFile none
# The keys lie under a temporary folder that everyone may write to.
StrictModes no
`;
}

function clientConfig(knownHosts: string, userKey: string): string {
  return `
Port ${SSH_PORT}
User ${USER}
IdentityFile "${userKey}"
IdentitiesOnly yes
UserKnownHostsFile "${knownHosts}"
BatchMode yes
Ciphers ${CIPHER}
Compression no
ExitOnForwardFailure yes
`;
}

async function deploy(testbed: Testbed): Promise<Deployment> {
  await joinByVeth(testbed);
  const hostKey = await generateKey(testbed, 'host-key');
  const userKey = await generateKey(testbed, 'user-key');
  const knownHosts = testbed.writeFile('known_hosts', `${GUEST_ADDRESS} ${readFileSync(`${hostKey}.pub`, 'utf8')}`);
  const passwdPath = testbed.writeFile('passwd', `${USER}:x:${ORDINARY_USER_ID}:${ORDINARY_USER_ID}::/:/bin/false\n`);
  const sshdConfig = testbed.writeFile('sshd_config', serverConfig(hostKey, userKey));
  const sshConfig = testbed.writeFile('ssh_config', clientConfig(knownHosts, userKey));
  const forwards = SERVICES.flatMap((service) => [
    '-L',
    `${LOOPBACK}:${service.forwardedPort}:${LOOPBACK}:${service.serverPort}`,
  ]);

  const server = testbed.start(testbed.guest, {
    name: 'sshd',
    argv: [program('sshd'), '-D', '-e', '-f', sshdConfig],
    passwdPath,
  });
  await testbed.waitForPort(testbed.guest, SSH_PORT);
  const client = testbed.start(testbed.host, {
    name: 'ssh',
    argv: [program('ssh'), '-N', '-F', sshConfig, ...forwards, GUEST_ADDRESS],
  });
  return { route: await forwardedRoute(testbed), hostEnd: [client], guestEnd: [server] };
}

export const ssh: Subject = {
  name: 'ssh',
  title: 'ssh -L',
  role: 'peer',
  missing: () => missingPrograms(['ssh', 'sshd', 'ssh-keygen']),
  version: () => programVersion('ssh', '-V', /OpenSSH_([^\s,]+)/),
  deploy,
};
