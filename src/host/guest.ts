/**
 * A host's guest, whether an agent speaks for it or a hypervisor.
 */
import type { Status } from '../control/api.js';
import type { ForwardTable } from '../service/forward-table.js';
import type { Attachment } from '../service/service.js';

export interface Guest {
  readonly attachment: Attachment;
  readonly table: ForwardTable;
  dropped(): Status['dropped'];
  close(): void;
}
