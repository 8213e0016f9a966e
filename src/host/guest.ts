/**
 * A host's guests, whether agents speak for them or a hypervisor does for one.
 */
import type { Status } from '../control/api.js';
import type { PortListener } from '../forward/port-watch.js';
import type { SourceAddressMode } from '../forward/rules/options.js';
import type { OutboundSettings } from '../policy/outbound.js';
import type { ForwardTable } from '../service/forward-table.js';
import type { Attachment } from '../service/service.js';

export interface GuestSettings {
  readonly outbound: OutboundSettings;
  readonly sourceAddress: SourceAddressMode | undefined;
}

export interface Guests {
  readonly attachment: Attachment;
  readonly table: ForwardTable;
  /** Tells of that guest's servers, for as long as the host runs. */
  watchPorts(guest: string | undefined, protocol: 'tcp' | 'udp', listener: PortListener): void;
  dropped(): Status['dropped'];
  close(): void;
}
