// `portmux host` and `portmux agent` on two machines, with nothing between them but the channel's socket.
import { join } from 'node:path';
import { Machine, userCommand, userFolder } from './namespaces.js';

export class Deployment {
  /** The two machines. */
  host;
  guest;
  /** The two programs. */
  hostProgram;
  agentProgram;

  constructor(t, io) {
    this.folder = userFolder(t);
    this.env = { PORTMUX_IO: io, PORTMUX_CONTROL: join(this.folder, 'control.sock') };
  }

  /** Resolves once host and agent are connected. Only the guest's programs may listen below port 1024. */
  static async create(t, io, { hostArgs = [], ipv6 = true } = {}) {
    const deployment = new Deployment(t, io);
    deployment.host = await Machine.create(t, { ipv6 });
    deployment.guest = await Machine.create(t, { ipv6, lowPorts: true });
    await deployment.#connect(hostArgs);
    return deployment;
  }

  /** Runs `portmux ARGS` on the host, to its end. */
  portmux(...args) {
    return this.host.run([...userCommand('portmux'), ...args], { env: this.env });
  }

  /** Starts `expose-port` on the host, and resolves with it once it reports that the forward works. */
  async exposePort(from, to) {
    const holder = this.host.start([...userCommand('expose-port'), from, to], { env: this.env });
    await holder.says('^\\S+ -> \\S+\\n');
    return holder;
  }

  async #connect(hostArgs) {
    const { env } = this;
    const portmux = userCommand('portmux');
    const channel = `unix:${join(this.folder, 'channel.sock')}`;
    this.hostProgram = this.host.start([...portmux, 'host', '--listen', channel, ...hostArgs], { env });
    this.agentProgram = this.guest.start([...portmux, 'agent', '--connect', channel], { env });
    await this.hostProgram.says('host started');
    await Promise.all([this.hostProgram.says('connected to'), this.agentProgram.says('connected to')]);
  }
}
