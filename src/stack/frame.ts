/**
 * A frame on its way to the guest: its headers in one buffer and its payload in another, so that the payload need
 * not be copied.
 */

/** Where the transport header starts in `head`. The lower headers are written backwards from here. */
export const TRANSPORT_START = 96;
const MAX_TRANSPORT_HEADER_BYTES = 60;

export const NO_BYTES: Buffer = Buffer.alloc(0);

export class Frame {
  /** At least 32 bytes before `headStart` are free for the NIC's own header. */
  readonly head = Buffer.from(new ArrayBuffer(TRANSPORT_START + MAX_TRANSPORT_HEADER_BYTES));
  headStart = 0;
  headEnd = 0;
  payload = NO_BYTES;
  payloadStart = 0;
  payloadEnd = 0;
  v6 = false;
  /** If not 0, the checksum at this offset from `TRANSPORT_START` covers only the pseudo-header so far. */
  checksumOffset = 0;
  /** If not 0, this is a run of TCP segments with payloads of this size. */
  segmentBytes = 0;

  /** A copy, in one piece. */
  toBuffer(): Buffer {
    return Buffer.concat([
      this.head.subarray(this.headStart, this.headEnd),
      this.payload.subarray(this.payloadStart, this.payloadEnd),
    ]);
  }
}

export interface Nic {
  /** Whether it takes unfinished checksums and runs of segments. */
  readonly offloads: boolean;
  /** The frame is only lent. It may be lost, and the stack must not be called from here. */
  send(frame: Frame): void;
}
