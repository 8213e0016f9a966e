// An application at one end of a stream, for the property tests.
import assert from 'node:assert/strict';
import { PortmuxError } from '../../src/base/errors.js';
import { AMPLE_ROOM, IdleHandler } from '../../src/io/connection.js';
import { noise } from '../support/noise.js';

const NOISE = noise(16 * 1024 * 1024, 'streams');

/** One end of a stream. It sends a stretch of NOISE that is its own, and checks that it gets its partner's. */
export class End extends IdleHandler {
  wanted = 0;
  sent = 0;
  received = 0;
  credit = AMPLE_ROOM;
  /** 'end', 'close' or 'reset', once asked for. */
  finish;
  sawEnd = false;
  closes = [];

  constructor(origin) {
    super();
    this.origin = origin;
  }

  attach(stream) {
    this.stream = stream;
    stream.confirm();
    stream.start(this);
    this.onDrain();
  }

  room() {
    return this.credit;
  }

  write(bytes, start, end) {
    assert.ok(end - start <= this.credit && !this.sawEnd && this.closes.length === 0);
    const at = this.partner.origin + this.received;
    assert.equal(bytes.compare(NOISE, at, at + end - start, start, end), 0, 'the bytes are the next ones');
    this.received += end - start;
    if (this.credit < AMPLE_ROOM) this.credit -= end - start;
  }

  onDrain() {
    if (!this.stream || this.told) return;
    while (this.finish !== 'reset' && this.sent < this.wanted) {
      const count = Math.min(this.wanted - this.sent, this.stream.room());
      if (count === 0) return;
      this.stream.write(NOISE, this.origin + this.sent, this.origin + this.sent + count);
      this.sent += count;
    }
    if (!this.finish) return;
    this.told = true;
    this.stream[this.finish](new PortmuxError('CONNECTION_RESET', 'on purpose'));
  }

  onEnd() {
    assert.ok(!this.sawEnd);
    this.sawEnd = true;
  }

  onClose(error) {
    this.closes.push(error);
  }
}
