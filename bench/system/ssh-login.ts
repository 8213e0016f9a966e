/**
 * The keys and settings of a throw-away sshd and its client, which read none of the machine's.
 *
 * An sshd that is not root can log in only its own user id. It gets a throw-away account for that id, since `nobody`
 * is locked on many machines and their accounts are left alone.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './child.js';
import { type Namespace, ORDINARY_USER_ID } from './namespace.js';
import { program } from './programs.js';

/** OpenSSH's fastest cipher wherever the processor has AES instructions. */
const CIPHER = 'aes128-gcm@openssh.com';
/** The client knows the server's key by this name, at whatever address and port it reaches it. */
const SERVER_ALIAS = 'server';

export const SSH_USER = 'portmux';

export interface SshLoginOptions {
  /** The server's `ADDRESS:PORT`. */
  readonly listenAddress: string;
  /** With `/bin/false` the account can only forward ports and copy files. */
  readonly shell: string;
}

export interface SshLogin {
  readonly serverConfig: string;
  readonly clientConfig: string;
  /** The server has to see this file in place of /etc/passwd. */
  readonly passwdPath: string;
}

function serverConfig(listenAddress: string, hostKey: string, userKey: string): string {
  return `
ListenAddress ${listenAddress}
HostKey "${hostKey}"
AuthorizedKeysFile "${userKey}.pub"
AuthenticationMethods publickey
Ciphers ${CIPHER}
PidFile none
Subsystem sftp internal-sftp
# The keys lie under a temporary folder that everyone may write to.
StrictModes no
`;
}

function clientConfig(knownHosts: string, userKey: string): string {
  return `
User ${SSH_USER}
IdentityFile "${userKey}"
IdentitiesOnly yes
HostKeyAlias ${SERVER_ALIAS}
UserKnownHostsFile "${knownHosts}"
BatchMode yes
Ciphers ${CIPHER}
Compression no
ExitOnForwardFailure yes
`;
}

/** Writes its files to `folder`, which belongs to the ordinary user. */
export async function prepareSshLogin(
  namespace: Namespace,
  folder: string,
  { listenAddress, shell }: SshLoginOptions,
): Promise<SshLogin> {
  const write = (name: string, text: string): string => {
    writeFileSync(join(folder, name), text, { flag: 'wx' });
    return join(folder, name);
  };
  const hostKey = join(folder, 'host-key');
  const userKey = join(folder, 'user-key');
  for (const key of [hostKey, userKey]) {
    await run(
      namespace.asOrdinaryUser({
        name: 'ssh-keygen',
        argv: [program('ssh-keygen'), '-q', '-t', 'ed25519', '-N', '', '-f', key],
      }),
    );
  }
  const knownHosts = write('known_hosts', `${SERVER_ALIAS} ${readFileSync(`${hostKey}.pub`, 'utf8')}`);
  return {
    serverConfig: write('sshd_config', serverConfig(listenAddress, hostKey, userKey)),
    clientConfig: write('ssh_config', clientConfig(knownHosts, userKey)),
    passwdPath: write('passwd', `${SSH_USER}:x:${ORDINARY_USER_ID}:${ORDINARY_USER_ID}::/:${shell}\n`),
  };
}
