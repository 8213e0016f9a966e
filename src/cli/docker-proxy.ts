/**
 * `expose-port` as dockerd's userland proxy. dockerd waits for the report on descriptor 3, and later sends a signal.
 */
import { closeSync, fstatSync, writeSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { attempt } from '../base/attempt.js';
import { isLoopback } from '../base/destination.js';
import { toPortmuxError } from '../base/errors.js';
import { Log } from '../base/log.js';
import { FlowTable } from '../flow/flow-table.js';
import { socketDialer } from '../flow/socket-dialer.js';
import { type ForwardSpec, formatEndpoint, parseEndpoint } from '../forward/endpoint.js';
import { bindForward } from '../forward/listeners.js';
import { loadIo, loadLinuxFor } from '../io/load.js';
import { isInteractive, type ProxyPlan, parseDockerFlags } from './docker-flags.js';
import { formatForward, holdForward } from './expose.js';

const REPORT_FD = 3;
const LISTENER_FD = 4;

/** If the caller has left descriptor 3 closed, that number is one of Node's own, and no pipe or file. */
function report(text: string): boolean {
  const stats = attempt(() => fstatSync(REPORT_FD));
  if (!stats || !(stats.isFIFO() || stats.isSocket() || stats.isFile())) return false;
  if (attempt(() => writeSync(REPORT_FD, text)) === undefined) return false;
  closeSync(REPORT_FD);
  return true;
}

/** A listener here would then take the server's place, and dial itself. */
function servesHere({ from: { first: from }, to: { first: to } }: ForwardSpec): boolean {
  if (from.protocol === 'unix' || to.protocol === 'unix' || from.port !== to.port) return false;
  const { address } = to;
  if (address === undefined) return true;
  if (from.address !== '0.0.0.0' && from.address !== '::')
    return from.address ? from.address === address : isLoopback(address);
  return (
    isLoopback(address) ||
    Object.values(networkInterfaces())
      .flat()
      .some((own) => own?.address === address)
  );
}

/** So that this machine's own programs find the port too, as they would with Docker's proxy. */
async function listenHere({ localBind, hasListener }: ProxyPlan, spec: ForwardSpec): Promise<void> {
  if (!hasListener && (localBind === 'never' || spec.from.first.protocol === 'unix' || servesHere(spec))) return;
  const log = new Log();
  const io = await loadIo(log);
  const intake = new FlowTable().intake(socketDialer(io), 'guest', () => {});
  if (hasListener) {
    await loadLinuxFor('-use-listen-fd');
    const { inheritSocket } = await import('../io/linux/systemd.js');
    inheritSocket(LISTENER_FD).listen({ onConnection: (client) => intake(client, spec.to.first), onRefusal: () => {} });
    return;
  }
  await bindForward({ io, log }, { ...spec, from: { ...spec.from, side: 'guest' } }, intake).catch((thrown) => {
    if (localBind === 'always' && toPortmuxError(thrown).code !== 'ADDRESS_UNAVAILABLE') throw thrown;
  });
}

export async function dockerProxy(args: readonly string[]): Promise<void> {
  let isReported = isInteractive(args);
  try {
    const plan = parseDockerFlags(args);
    const { spec, control } = plan;
    await holdForward(
      formatEndpoint(spec.from),
      formatEndpoint(spec.to),
      control === undefined ? {} : { control },
      async (forward) => {
        await listenHere(plan, { ...spec, from: parseEndpoint(forward.from) });
        if (isReported || !report('0\n')) process.stdout.write(`${formatForward(forward)}\n`);
        isReported = true;
      },
    );
  } catch (thrown) {
    if (!isReported) report(`1\n${toPortmuxError(thrown).message}`);
    throw thrown;
  } finally {
    // The listener would keep the process alive.
    setImmediate(() => process.exit());
  }
}
