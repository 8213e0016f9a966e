/**
 * `portmux run`: one command in a network of its own. What it dials goes through the stack and the policy to the
 * host's sockets. Forwards go from socket to socket, past the stack.
 */
import { constants } from 'node:os';
import { onAbort, sleep } from '../base/abort.js';
import { GUEST_ADDRESSES, type Side } from '../base/destination.js';
import { PortmuxError, toPortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { DNS_PORT, IPV4_NETWORK } from '../base/network.js';
import type { Intake } from '../flow/dialer.js';
import { socketDialer } from '../flow/socket-dialer.js';
import type { ForwardSpec } from '../forward/endpoint.js';
import { bindForward } from '../forward/listeners.js';
import { isListening } from '../forward/probe.js';
import { rememberForeground } from '../io/linux/processes.js';
import { AttachedStack } from '../nic/attached-stack.js';
import { Capture } from '../nic/pcap.js';
import { TapNic } from '../nic/tap.js';
import type { PolicyRules } from '../policy/options.js';
import { Outbound } from '../policy/outbound.js';
import { ForwardTable } from '../service/forward-table.js';
import { type Crossing, ListeningForward } from '../service/listening-forward.js';
import { Service, type ServiceOptions } from '../service/service.js';
import { PASSED_SIGNALS, type PassedSignal } from './messages.js';
import { type Outcome, Sandbox } from './sandbox.js';

export interface RunPlan extends Pick<ServiceOptions, 'control' | 'logger'> {
  /** The last arguments of this very process. */
  readonly command: readonly string[];
  readonly forwards: readonly ForwardSpec[];
  readonly rules: PolicyRules;
  readonly mtu: number;
  readonly pcap: string | undefined;
}

export interface RunResult extends Outcome {
  /** Whether portmux itself has had SIGINT. */
  readonly hadSigint: boolean;
}

const DRAIN_POLL_MS = 5;

function forwardTable(service: Service, sandbox: Sandbox): ForwardTable {
  const { log, sockets } = service;
  const guestSockets = socketDialer(sandbox.io, GUEST_ADDRESSES);
  const guestNetwork = { tables: sandbox.socketTables, addresses: GUEST_ADDRESSES };
  const from: Record<Side, Crossing> = {
    host: {
      io: service.io,
      log,
      intake: service.intake(guestSockets, 'guest'),
      serverListens: (destination) => isListening(guestSockets, destination, guestNetwork),
    },
    guest: {
      io: sandbox.io,
      log,
      intake: service.intake(sockets, 'host'),
      serverListens: (destination) => isListening(sockets, destination),
    },
  };
  return new ForwardTable(
    service,
    (owner, spec, request) => new ListeningForward(owner, spec, request, from[spec.from.side]),
  );
}

/** Where there is no resolv.conf to cover, libc asks the machine itself. */
async function serveDnsOnLoopback({ log, signal }: Service, { io }: Sandbox, toOutside: Intake): Promise<void> {
  for (const protocol of ['udp', 'tcp'] as const) {
    const end = (side: Side, address: string): ForwardSpec['to'] => ({
      side,
      first: { protocol, address, port: DNS_PORT },
      count: 1,
    });
    const spec = { from: end('guest', '127.0.0.1'), to: end('host', IPV4_NETWORK.dns) };
    const bound = await bindForward(io, log, spec, toOutside);
    onAbort(signal, () => bound.close());
  }
}

class Run {
  private readonly plan: RunPlan;
  private readonly service: Service;
  private readonly sandbox = new Sandbox();
  private network: AttachedStack | undefined = undefined;
  private isRunning = false;
  /** A signal that came while there was no command to pass it to. */
  private interruption: PassedSignal | undefined = undefined;
  private hadSigint = false;
  private outcome: Outcome = { code: 0 };

  constructor(plan: RunPlan, service: Service) {
    this.plan = plan;
    this.service = service;
    for (const signal of PASSED_SIGNALS) process.on(signal, () => this.onSignal(signal));
  }

  async toEnd(): Promise<RunResult> {
    const { plan, service, sandbox } = this;
    const outbound = new Outbound(service.sockets, plan.rules);
    const table = forwardTable(service, sandbox);
    try {
      const { closed } = await service.start({
        attachment: {
          description: 'namespaces',
          open: async () => ({ finished: this.runCommand(table).then(() => undefined, toPortmuxError) }),
          stop: () => {},
          whenUp: async () => {},
          status: () => ({ connected: true }),
          dump: () => ({ events: [], streams: [] }),
        },
        forwards: table,
        prepare: async () => {
          await this.connect(outbound);
          await table.exposeAll(plan.forwards);
        },
        dropped: () => ({ ...this.network?.stack.dropped, ...outbound.resolver.dropped }),
        stop: () => {
          table.removeAll();
          this.network?.close();
        },
      });
      const failure = await closed;
      if (failure) throw failure;
    } catch (error) {
      // A signal to the whole group may have ended the set-up half way.
      if (!this.interruption) throw error;
      this.outcome = this.interrupted(this.interruption);
    } finally {
      await sandbox.close();
    }
    return { ...this.outcome, hadSigint: this.hadSigint };
  }

  private async connect(outbound: Outbound): Promise<void> {
    const { service, sandbox } = this;
    const { mtu, pcap } = this.plan;
    const { log } = service;
    const resolvConf = outbound.resolver.resolvConf();
    const { tapFd, hasResolvConf } = await sandbox.setUp(mtu, resolvConf);
    const capture = pcap === undefined ? undefined : new Capture(pcap, log);
    const intake = service.outboundIntake(outbound);
    this.network = new AttachedStack(new TapNic(tapFd), { mtu, intake, capture, log });
    this.network.stack.setSearchDomains(resolvConf.search);
    if (!hasResolvConf) await serveDnsOnLoopback(service, sandbox, intake);
    // The port may be taken by then, by the command or by us.
    sandbox.onResolvConfGone = () => void serveDnsOnLoopback(service, sandbox, intake).catch(() => {});
  }

  private async runCommand(table: ForwardTable): Promise<void> {
    if (this.interruption) {
      this.outcome = this.interrupted(this.interruption);
      return;
    }
    const restoreForeground = rememberForeground();
    this.isRunning = true;
    try {
      this.outcome = await this.sandbox.runCommand(this.plan.command.length);
    } finally {
      this.isRunning = false;
      restoreForeground();
    }
    table.removeAll();
    await this.drain();
  }

  /** A program may write and exit at once. Its kernel then still has bytes to send, and only this process can pass them on. */
  private async drain(): Promise<void> {
    const { flows, log } = this.service;
    let movedBytes = -1;
    for (let stillMs = 0; stillMs < LIMITS.drainMs; stillMs += DRAIN_POLL_MS) {
      // Before the first look too, for the frames that the command has left in the NIC.
      await sleep(DRAIN_POLL_MS);
      flows.drainFrom('guest');
      const { open, bytesToServers, bytesToClients } = flows.totals();
      if (open === 0 || this.interruption) return;
      if (bytesToServers + bytesToClients > movedBytes) stillMs = 0;
      movedBytes = bytesToServers + bytesToClients;
    }
    const stalled = `connections that have not taken the command's last bytes in ${LIMITS.drainMs / 1000} s are reset`;
    log.warn(new PortmuxError('TIMED_OUT', stalled));
  }

  private onSignal(signal: PassedSignal): void {
    this.hadSigint ||= signal === 'SIGINT';
    if (this.isRunning) this.sandbox.signal(signal);
    else if (signal !== 'SIGWINCH') this.interruption ??= signal;
  }

  private interrupted(signal: PassedSignal): Outcome {
    return { code: 128 + constants.signals[signal] };
  }
}

/** Rejects if portmux itself fails. */
export async function run(plan: RunPlan): Promise<RunResult> {
  return new Run(plan, await Service.create('run', plan)).toEnd();
}
