/**
 * `auto`: a forward for each port that a server on the other side listens on, for as long as it does.
 */
import { onAbort } from '../base/abort.js';
import type { Side } from '../base/destination.js';
import { PortmuxError, toPortmuxError, whileDoing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { PortListener } from '../forward/port-watch.js';
import { type AutoRule, specAt } from '../forward/rules/rule.js';
import type { ForwardTable } from './forward-table.js';
import type { Service } from './service.js';

/** Tells of the servers on that side. Resolves with the function that stops it. */
export type PortWatcher = (side: Side, protocol: 'tcp' | 'udp', listener: PortListener) => Promise<() => void>;

export async function autoForward(
  service: Service,
  table: ForwardTable,
  rule: AutoRule,
  guest: string | undefined,
  watch: PortWatcher,
): Promise<void> {
  const { log } = service;
  /** Aborting one takes its port away. */
  const wanted = new Map<number, AbortController>();

  async function keepOpen(port: number, signal: AbortSignal, hasFailed = false): Promise<void> {
    const spec = { ...specAt(rule, { port, count: 1, to: port }), guest };
    try {
      // Held, so that it never adopts a forward of the user's and then removes that.
      const forward = await table.expose(spec, { isStanding: true, held: true, signal });
      onAbort(signal, () => void forward.remove());
    } catch (error) {
      if (signal.aborted || service.signal.aborted) return;
      if (!hasFailed && !table.has(spec))
        log.warn(whileDoing(`${rule.origin} leaves out port ${port} for now`, toPortmuxError(error)));
      setTimeout(() => signal.aborted || void keepOpen(port, signal, true), LIMITS.autoRetryMs).unref();
    }
  }

  function follow(ports: ReadonlySet<number>): void {
    for (const [port, removal] of wanted) {
      if (ports.has(port)) continue;
      wanted.delete(port);
      removal.abort();
    }
    for (const port of ports) {
      if (wanted.has(port) || !rule.ranges.some((range) => port >= range.port && port < range.port + range.count))
        continue;
      if (wanted.size >= LIMITS.guestPorts) {
        log.warn(
          new PortmuxError('LIMIT_REACHED', `${rule.origin} has ${LIMITS.guestPorts} ports, and leaves out the rest`),
        );
        return;
      }
      const removal = new AbortController();
      wanted.set(port, removal);
      void keepOpen(port, removal.signal);
    }
  }

  const stop = await watch(rule.side === 'host' ? 'guest' : 'host', rule.protocol, follow);
  onAbort(service.signal, stop);
}
