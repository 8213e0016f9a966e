/**
 * Bytes that have arrived ahead of a gap. They lie in one ring, so many small segments cost no more than a few large
 * ones. It exists only while there is a gap.
 */
import { LIMITS } from '../../base/limits.js';
import { type Range, Ranges } from '../ranges.js';
import { Timer } from '../timers.js';
import { MAX_SACK_BLOCKS, type Segment } from '../wire/tcp.js';
import type { TcpShared } from './shared.js';

export class OutOfOrder {
  private readonly shared: TcpShared;
  private readonly ring: Buffer;
  private readonly ranges = new Ranges();
  private readonly timer: Timer;
  /** The range that has grown last. */
  private latest: Range | undefined = undefined;

  /** `expire` is called if no gap is filled for too long. The owner calls `release` in any case. */
  constructor(shared: TcpShared, sizeBytes: number, expire: () => void) {
    this.shared = shared;
    this.ring = Buffer.allocUnsafeSlow(sizeBytes);
    this.timer = new Timer(shared.timers, expire);
    this.timer.set(LIMITS.outOfOrderMs);
    shared.heldBytes += sizeBytes;
  }

  get isEmpty(): boolean {
    return this.ranges.total === 0;
  }

  /** What does not fit is dropped, and will be sent again. */
  add(next: number, offset: number, bytes: Buffer, start: number, end: number): void {
    const { ring } = this;
    const stop = offset + end - start;
    const range = stop - next <= ring.length ? this.ranges.add(offset, stop, LIMITS.tcpGaps) : undefined;
    if (!range) return;
    this.latest = range;
    bytes.copy(ring, 0, start + bytes.copy(ring, offset % ring.length, start, end), end);
  }

  /** The bytes that begin at `next`, as far as they lie in one piece. They are valid until the next `add`. */
  peek(next: number): Buffer | undefined {
    this.timer.set(LIMITS.outOfOrderMs);
    this.ranges.dropBelow(next);
    const [first] = this.ranges.list;
    if (first?.start !== next) return undefined;
    const at = next % this.ring.length;
    return this.ring.subarray(at, at + first.end - next);
  }

  /** The latest block first (RFC 2018 §4), and then the highest, which are the least likely to be known. */
  writeSacks(segment: Segment, base: number): void {
    const { list } = this.ranges;
    const first = list.filter((range) => range === this.latest);
    const blocks = [...first, ...list.filter((range) => range !== this.latest).reverse()].slice(0, MAX_SACK_BLOCKS);
    segment.sackCount = blocks.length;
    segment.sacks.set(blocks.flatMap(({ start, end }) => [base + start, base + end]));
  }

  release(): void {
    this.timer.cancel();
    this.shared.heldBytes -= this.ring.length;
  }
}
