/**
 * A capture of a NIC's frames, in the classic pcap format. Each is written at once, so the file is whole at any time.
 */
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { PortmuxError, toPortmuxError, whileDoing } from '../base/errors.js';
import type { Log } from '../base/log.js';

/** For timestamps in microseconds. */
const MAGIC = 0xa1b2c3d4;
const VERSION_2_4 = 0x0004_0002;
const SNAP_BYTES = 262_144;
const LINKTYPE_ETHERNET = 1;

function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(values.length * 4);
  for (const [index, value] of values.entries()) bytes.writeUInt32LE(value, index * 4);
  return bytes;
}

export class Capture {
  private readonly path: string;
  private readonly log: Log;
  private fd: number | undefined;

  /** The file holds the guest's traffic, so only its owner may read it. */
  constructor(path: string, log: Log) {
    this.path = path;
    this.log = log;
    try {
      this.fd = openSync(path, 'w', 0o600);
      writeFileSync(this.fd, words(MAGIC, VERSION_2_4, 0, 0, SNAP_BYTES, LINKTYPE_ETHERNET));
    } catch (error) {
      this.close();
      const reason =
        (error as NodeJS.ErrnoException).code === 'ENOENT' ? 'no such folder' : toPortmuxError(error).message;
      const hint = 'Give --pcap a path in a folder that exists and that you may write to.';
      throw new PortmuxError('IO_ERROR', `cannot write ${path}: ${reason}`, hint);
    }
  }

  /** A file that cannot be written ends the capture, and not the flows. */
  record(frame: Buffer): void {
    if (this.fd === undefined) return;
    const microseconds = Math.floor((performance.timeOrigin + performance.now()) * 1000);
    const header = words(Math.floor(microseconds / 1e6), microseconds % 1e6, frame.length, frame.length);
    try {
      writeFileSync(this.fd, Buffer.concat([header, frame]));
    } catch (error) {
      this.log.warn(whileDoing(`the capture in ${this.path} ends here`, toPortmuxError(error)));
      this.close();
    }
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd);
    this.fd = undefined;
  }
}
