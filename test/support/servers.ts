// Real servers on a machine of namespaces.ts, and their clients. None reads the settings of the computer they run on.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { program } from '../../bench/system/programs.js';
import { prepareSshLogin } from '../../bench/system/ssh-login.js';
import { userFolder } from './namespaces.js';

/** Long enough for a busy computer. A lost packet fails the test, since no client tries twice. */
const CLIENT_TIMEOUT_S = 30;

/** One process that keeps all its files in `folder`, with `http` as that block's body. Returns the file's path. */
export function writeNginxConfig(folder, http) {
  const config = join(folder, 'nginx.conf');
  const tempPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  writeFileSync(
    config,
    `daemon off;
    master_process off;
    pid nginx.pid;
    events {}
    http {
      ${tempPaths.join(' ')}
      ${http}
    }`,
  );
  return config;
}

/**
 * `/` answers with `text`, `/client` with the client's address, and `/files/` with the files of the folder that it
 * resolves with. `listen` is `ADDRESS:PORT`, or a path.
 */
export async function startNginx(machine, text, listen = '127.0.0.1:80') {
  const folder = userFolder(machine.t);
  const isPath = listen.startsWith('/');
  const config = writeNginxConfig(
    folder,
    `access_log off;
      server {
        listen ${isPath ? `unix:${listen}` : listen};
        location = / { return 200 "${text}"; }
        location = /client { return 200 $remote_addr; }
        location /files/ { alias ${folder}/; }
      }`,
  );
  await machine.serve(
    ['nginx', '-e', 'stderr', '-p', folder, '-c', config],
    [isPath ? listen : listen.split(':').at(-1)],
  );
  return folder;
}

export function curl(...args) {
  return ['curl', '--disable', '--silent', '--show-error', '--fail', '--globoff', '-m', CLIENT_TIMEOUT_S, ...args];
}

/** It knows only `records`, which are options such as `--host-record=a.test,192.0.2.1`, and asks no other server. */
export function startDnsmasq(machine, records, { address = '127.0.0.1', port = 53 } = {}) {
  const alone = ['--conf-file=/dev/null', '--no-resolv', '--no-hosts', '--local=/test/', '--pid-file='];
  const place = ['--bind-interfaces', `--listen-address=${address}`, `--port=${port}`];
  const argv = ['dnsmasq', '--keep-in-foreground', '--log-facility=-', ...alone, ...place, ...records];
  return machine.serve(argv, [`${port}/udp`]);
}

/** One question over UDP, with no second try and no falling back to TCP. It prints the header and every record. */
export function digInFull(address, port, ...question) {
  const once = ['+notcp', '+ignore', '+tries=1', `+timeout=${CLIENT_TIMEOUT_S}`];
  // Without these, two exchanges would differ.
  const repeatable = ['+nocmd', '+nostats', '+nocookie', '+qid=1'];
  return ['dig', '-r', `@${address}`, '-p', port, ...once, ...repeatable, ...question];
}

/** The same, but it prints only the answer's data. */
export function dig(address, port, ...question) {
  return digInFull(address, port, '+short', ...question);
}

/** Resolves with the options that make `ssh` and `scp` log in to it, wherever they reach it. */
export async function startSshd(machine, { address = '127.0.0.1', port = 22 } = {}) {
  const { serverConfig, clientConfig, passwdPath } = await prepareSshLogin(machine.namespace, userFolder(machine.t), {
    listenAddress: `${address}:${port}`,
    shell: '/bin/sh',
  });
  // sshd refuses to start unless it is called by its absolute path.
  await machine.serve([program('sshd'), '-D', '-e', '-f', serverConfig], [port], { passwdPath });
  return ['-F', clientConfig];
}

/** It keeps its data in memory only. */
export function startRedis(machine, { address = '127.0.0.1', port = 6379 } = {}) {
  const settings = ['--bind', address, '--port', port, '--save', '', '--dir', userFolder(machine.t)];
  return machine.serve(['redis-server', ...settings], [port]);
}
