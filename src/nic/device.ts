/**
 * A NIC: whatever feeds the stack Ethernet frames, and takes its own.
 */
import type { PortmuxError } from '../base/errors.js';
import type { Nic } from '../stack/frame.js';
import type { Offload } from '../stack/stack.js';

export interface DeviceUser {
  /** The bytes are only lent. */
  receive(bytes: Buffer, start: number, end: number, offload: Offload): void;
  /** Called at the end of a turn in which `flushSoon` was. */
  flush(): void;
  /** No more frames will come. */
  onFailure(error: PortmuxError): void;
}

export interface Device extends Nic {
  start(user: DeviceUser): void;
  flushSoon(): void;
  close(): void;
}
