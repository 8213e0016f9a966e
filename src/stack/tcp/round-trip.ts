/**
 * The round-trip time, and the retransmission timeout that follows from it (RFC 6298).
 */

export const INITIAL_RTO_MS = 1_000;
/** Linux's floor, in place of the RFC's second. It is above every common delayed acknowledgement. */
export const MIN_RTO_MS = 200;
export const MAX_RTO_MS = 60_000;
const CLOCK_GRAIN_MS = 1;

export class RoundTrip {
  /** Infinite until there is a sample. */
  smoothedMs = Number.POSITIVE_INFINITY;
  timeoutMs = INITIAL_RTO_MS;
  private variationMs = 0;

  /** Also ends any back-off. */
  sample(sampleMs: number): void {
    if (this.smoothedMs === Number.POSITIVE_INFINITY) {
      this.smoothedMs = sampleMs;
      this.variationMs = sampleMs / 2;
    } else {
      this.variationMs += (Math.abs(this.smoothedMs - sampleMs) - this.variationMs) / 4;
      this.smoothedMs += (sampleMs - this.smoothedMs) / 8;
    }
    const timeoutMs = this.smoothedMs + Math.max(CLOCK_GRAIN_MS, 4 * this.variationMs);
    this.timeoutMs = Math.min(Math.max(timeoutMs, MIN_RTO_MS), MAX_RTO_MS);
  }

  backOff(): void {
    this.timeoutMs = Math.min(this.timeoutMs * 2, MAX_RTO_MS);
  }
}
