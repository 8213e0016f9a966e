/**
 * `portmux doctor`.
 */
import { Command } from 'commander';
import { toPortmuxError } from '../base/errors.js';
import type { ForwardCheck, Status } from '../control/api.js';
import { type ClientOptions, controlClient, withClientOptions } from './client-options.js';
import type { Finding } from './machine-checks.js';
import { withExamples } from './main.js';
import { formatTable, printResult } from './output.js';
import { peerRows } from './status.js';

const PEER_HINTS: Readonly<Record<string, string>> = {
  agent: 'Start `portmux agent` in the guest, with the other end of that channel, and read its log.',
  host: 'Start `portmux host` with the other end of that channel, and read its log.',
  hypervisor: 'Start the VM with its NIC on that socket.',
};

function channelFindings(status: Status): Finding[] {
  return peerRows(status).map(([peer, state]) => {
    const [check, message] = [peer, `${state} (${status.channel})`];
    return state.startsWith('connected')
      ? { check, result: 'ok', message }
      : { check, result: 'failed', message, hint: PEER_HINTS[peer.split(' ')[0] as string] };
  });
}

function forwardFinding({ from, to, failure }: ForwardCheck): Finding {
  const check = `${from} -> ${to}`;
  return failure
    ? { check, result: 'failed', message: `at the ${failure.hop}: ${failure.message}`, hint: failure.hint }
    : { check, result: 'ok', message: 'works' };
}

async function checkRunning(options: ClientOptions): Promise<Finding[]> {
  try {
    const client = await controlClient(options);
    const status = await client.call<Status>({ method: 'GET', route: '/v1/status' });
    const checks = await client.call<ForwardCheck[]>({ method: 'GET', route: '/v1/checks', patient: true });
    const running: Finding = {
      check: 'control socket',
      result: 'ok',
      message: `${status.role}, pid ${status.pid}, ${status.io} back end`,
    };
    return [running, ...channelFindings(status), ...checks.map(forwardFinding)];
  } catch (thrown) {
    const { code, message, hint } = toPortmuxError(thrown);
    // Whoever only uses `run` has no host.
    const isExpected = code === 'NO_HOST' && options.control === undefined && !process.env.PORTMUX_CONTROL;
    return [{ check: 'control socket', result: isExpected ? 'warning' : 'failed', message, hint }];
  }
}

function formatFindings(findings: Finding[]): string {
  return formatTable(
    findings.flatMap(({ check, result, message, hint }) => [
      [result, check, message],
      ...(hint ? [['', '', hint]] : []),
    ]),
  );
}

async function doctor(options: ClientOptions): Promise<void> {
  const { checkMachine } = await import('./machine-checks.js');
  const findings = [...(await checkMachine()), ...(await checkRunning(options))];
  printResult(options.json, findings, formatFindings);
  if (findings.some(({ result }) => result === 'failed')) process.exitCode = 1;
}

export function doctorCommand(): Command {
  const command = new Command('doctor').description('check this machine, the channel and each forward');
  return withExamples(withClientOptions(command).action(doctor), 'portmux doctor', 'portmux doctor --json');
}
