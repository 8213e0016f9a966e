/**
 * Tells the host which ports the guest's servers listen on, for its `auto`.
 */
import { type WatchedNetwork, watchPorts } from '../forward/port-watch.js';
import type { Mux } from '../mux/mux.js';

/** So many fit into one control message. */
const PORTS_A_MESSAGE = 2_000;

export class PortReports {
  private readonly network: WatchedNetwork;
  private readonly watches = new Map<string, Promise<() => void>>();

  constructor(network: WatchedNetwork) {
    this.network = network;
  }

  async watch(mux: Mux, protocol: 'tcp' | 'udp'): Promise<void> {
    if (this.watches.has(protocol)) return;
    let told: ReadonlySet<number> = new Set();
    const tell = (change: 'added' | 'removed', ports: number[]): void => {
      while (ports.length > 0) mux.notify('listening', { protocol, [change]: ports.splice(0, PORTS_A_MESSAGE) });
    };
    const watching = watchPorts(this.network, protocol, (ports) => {
      tell(
        'removed',
        [...told].filter((port) => !ports.has(port)),
      );
      tell(
        'added',
        [...ports].filter((port) => !told.has(port)),
      );
      told = ports;
    });
    this.watches.set(protocol, watching);
    await watching;
  }

  /** The next channel's host asks anew. */
  stop(): void {
    for (const watching of this.watches.values())
      watching.then(
        (stop) => stop(),
        () => {},
      );
    this.watches.clear();
  }
}
