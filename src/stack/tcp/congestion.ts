/**
 * The congestion window: slow start and congestion avoidance (RFC 5681), counted in bytes (RFC 3465).
 *
 * Slow start has no limit for each acknowledgement, since a guest with offloads sends one for 64 KiB.
 */
import { LIMITS } from '../../base/limits.js';

/** RFC 6928, less its cap in bytes, which would leave a single segment at the largest MTU. */
const INITIAL_SEGMENTS = 10;

export class Congestion {
  windowBytes: number;
  private thresholdBytes: number = LIMITS.tcpBufferBytes;
  private ackedBytes = 0;

  constructor(segmentBytes: number) {
    this.windowBytes = INITIAL_SEGMENTS * segmentBytes;
  }

  onAcked(count: number, segmentBytes: number): void {
    if (this.windowBytes < this.thresholdBytes) {
      this.windowBytes = Math.min(this.windowBytes + count, this.thresholdBytes);
      return;
    }
    this.ackedBytes += count;
    if (this.ackedBytes < this.windowBytes) return;
    this.ackedBytes = 0;
    this.windowBytes = Math.min(this.windowBytes + segmentBytes, LIMITS.tcpBufferBytes);
  }

  onLoss(flightBytes: number, segmentBytes: number): void {
    this.thresholdBytes = Math.max(Math.min(flightBytes, this.windowBytes) >> 1, 2 * segmentBytes);
    this.windowBytes = this.thresholdBytes;
    this.ackedBytes = 0;
  }

  onTimeout(segmentBytes: number): void {
    this.windowBytes = segmentBytes;
  }
}
