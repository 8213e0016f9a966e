// vpnkit's own programs. They take a number, or a socket option that is left out, for a vsock port of the computer,
// which no namespace confines. So they are started only here, where every socket has to be a path.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request } from 'node:http';
import { dirname, isAbsolute, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { isInOwnNetwork } from './own-network.js';
import { Program } from './programs.js';

function start(t, name, sockets, args = [], options = {}) {
  assert(isInOwnNetwork(), `${name} may run only in a test's own network`);
  const paths = Object.values(sockets);
  assert(paths.every(isAbsolute), `${name} may be given only absolute paths`);
  // vpnkit-expose-port reads a file of settings from its working folder.
  return new Program(t, [name, ...Object.entries(sockets).flat(), ...args], { cwd: dirname(paths[0]), ...options });
}

export class Forwarder {
  /** It listens for the channel at `channel`, or connects to it. */
  constructor(t, channel, { listens }) {
    this.control = join(dirname(channel), 'vpnkit.sock');
    const sockets = { [listens ? '-data-listen' : '-data-connect']: channel, '-control-listen': this.control };
    this.program = start(t, 'vpnkit-forwarder', sockets);
  }

  /** Resolves with the body of the answer. */
  async call(method, path, body) {
    const headers = { 'content-type': 'application/json' };
    const call = request({ socketPath: this.control, method, path, headers, agent: false });
    const [response] = await once(call.end(JSON.stringify(body)), 'response');
    const answer = await text(response);
    assert.equal(response.statusCode, 200, answer);
    return answer;
  }
}

/**
 * `vpnkit-expose-port` as dockerd starts it. `result` resolves with what it reports on descriptor 3. It is told not to
 * listen in the guest as well, since host and guest share one loopback here.
 */
export function vpnkitExposePort(t, control, ...args) {
  const stdio = ['ignore', 'pipe', 'pipe', 'pipe'];
  const program = start(t, 'vpnkit-expose-port', { '-control': control }, ['-no-local-ip', ...args], { stdio });
  return Object.assign(program, { result: text(program.child.stdio[3]) });
}

export function vpnkitListPorts(t, control, ...args) {
  return start(t, 'vpnkit-list-ports', { '-control': control }, args).ended;
}
