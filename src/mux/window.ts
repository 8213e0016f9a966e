/**
 * Receive window of one stream.
 *
 * Credit is an absolute offset, not an increment, so a repeated Window frame is harmless.
 *
 * The window grows without a clock. A sender that is held up by it gives itself away: one of its frames ends exactly
 * at a limit that we granted. If the reader has kept up meanwhile, the window doubles. If bytes have piled up, it
 * halves.
 */
import { LIMITS } from '../base/limits.js';
import type { WindowBudget } from '../flow/window-budget.js';

/** Credit is renewed when half is used, or this much. On a long link, credit that is held back is speed that is lost. */
const RENEWAL_BYTES = 1024 * 1024;

export class ReceiveWindow {
  /** Bytes that the peer has announced in Data frames. */
  received = 0;
  /** Bytes that the reader has taken. */
  consumed = 0;
  /** What the peer may have sent in all. */
  limit: number = LIMITS.initialWindowBytes;
  private sizeBytes: number = LIMITS.initialWindowBytes;
  private borrowedBytes = 0;
  private fixed = false;
  /** The oldest limit that the sender has not passed yet. */
  private probe: number = LIMITS.initialWindowBytes;
  private senderWaited = false;
  private peakBacklogBytes = 0;
  private readonly budget: WindowBudget;

  constructor(budget: WindowBudget) {
    this.budget = budget;
  }

  /** Returns false if the frame goes beyond the limit. */
  admit(length: number): boolean {
    if (length > this.limit - this.received) return false;
    this.received += length;
    if (this.received >= this.probe) {
      this.senderWaited ||= this.received === this.probe;
      this.probe = this.limit;
    }
    return true;
  }

  noteBacklog(bytes: number): void {
    if (bytes > this.peakBacklogBytes) this.peakBacklogBytes = bytes;
  }

  /** Returns whether `limit` has moved, and must be sent. */
  consume(count: number): boolean {
    this.consumed += count;
    if (this.limit - this.consumed > Math.max(this.sizeBytes / 2, this.sizeBytes - RENEWAL_BYTES)) return false;
    if (!this.fixed) this.resize();
    const before = this.limit;
    this.limit = Math.max(before, this.consumed + this.sizeBytes);
    if (this.probe <= this.received) this.probe = this.limit;
    return this.limit > before;
  }

  /** Sets the size by hand. Credit that is granted already stays granted. */
  fix(sizeBytes: number): void {
    this.release();
    this.fixed = true;
    this.sizeBytes = sizeBytes;
  }

  release(): void {
    this.budget.freeBytes += this.borrowedBytes;
    this.borrowedBytes = 0;
    this.fixed = true;
  }

  private resize(): void {
    const size = this.sizeBytes;
    let change = 0;
    if (this.peakBacklogBytes > size / 2) {
      change = size > LIMITS.initialWindowBytes ? -size / 2 : 0;
      this.budget.freeBytes -= change;
    } else if (
      this.senderWaited &&
      this.peakBacklogBytes === 0 &&
      size < LIMITS.maxWindowBytes &&
      this.budget.take(size)
    ) {
      change = size;
    }
    this.sizeBytes += change;
    this.borrowedBytes += change;
    this.senderWaited = false;
    this.peakBacklogBytes = 0;
  }
}
