/**
 * A capture of a NIC's frames, in the classic pcap format. Each is written at once, so the file is whole at any time.
 */
import { closeSync, fstatSync, ftruncateSync, openSync, writeFileSync } from 'node:fs';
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

export interface CaptureOwner {
  readonly log: Log;
  /** Never resolves if the start fails. */
  readonly started: Promise<void>;
}

export class Capture {
  private readonly path: string;
  private readonly log: Log;
  private fd: number | undefined;
  /** What is to replace an older capture. That may be a running program's, so a start that fails leaves it alone. */
  private held: Buffer[] | undefined;

  /** The file holds the guest's traffic, so only its owner may read it. */
  constructor(path: string, { log, started }: CaptureOwner) {
    this.path = path;
    this.log = log;
    const header = words(MAGIC, VERSION_2_4, 0, 0, SNAP_BYTES, LINKTYPE_ETHERNET);
    try {
      this.fd = openSync(path, 'a', 0o600);
      const file = fstatSync(this.fd);
      if (file.isFile() && file.size > 0) this.held = [header];
      else writeFileSync(this.fd, header);
    } catch (error) {
      this.close();
      const reason =
        (error as NodeJS.ErrnoException).code === 'ENOENT' ? 'no such folder' : toPortmuxError(error).message;
      const hint = 'Give --pcap a path in a folder that exists and that you may write to.';
      throw new PortmuxError('IO_ERROR', `cannot write ${path}: ${reason}`, hint);
    }
    void started.then(() => this.replaceOlder());
  }

  record(frame: Buffer): void {
    if (this.fd === undefined) return;
    const microseconds = Math.floor((performance.timeOrigin + performance.now()) * 1000);
    const header = words(Math.floor(microseconds / 1e6), microseconds % 1e6, frame.length, frame.length);
    const record = Buffer.concat([header, frame]);
    if (this.held) this.held.push(record);
    else this.change((fd) => writeFileSync(fd, record));
  }

  close(): void {
    if (this.fd !== undefined) closeSync(this.fd);
    this.fd = undefined;
  }

  private replaceOlder(): void {
    const { held } = this;
    if (!held) return;
    this.held = undefined;
    this.change((fd) => {
      ftruncateSync(fd);
      writeFileSync(fd, Buffer.concat(held));
    });
  }

  /** A file that cannot be written ends the capture, and not the flows. */
  private change(write: (fd: number) => void): void {
    try {
      if (this.fd !== undefined) write(this.fd);
    } catch (error) {
      this.log.warn(whileDoing(`the capture in ${this.path} ends here`, toPortmuxError(error)));
      this.close();
    }
  }
}
