// A peer that sends the bytes that a test gives it, and notes every frame that would upset vpnkit.
// It shares no code with src/mux, so that a mistake there cannot be agreed on by both ends.
import { EventEmitter, once } from 'node:events';

const MAGIC = Buffer.from('https://github.com/moby/vpnkit multiplexer protocol\n');
const COMMANDS = { 1: 'Open', 2: 'Close', 3: 'Shutdown', 4: 'Data', 5: 'Window' };
const HEADER_BYTES = { Close: 7, Shutdown: 7, Data: 11, Window: 15 };
const MULTIPLEXED = 2;
/** A frame that never comes fails its own test by name, and does not use up the time of the whole file. */
const PATIENCE_MS = 20_000;

function integer(value, size) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes.subarray(0, size);
}

function header(command, id, body = Buffer.alloc(0)) {
  return Buffer.concat([integer(7 + body.length, 2), integer(command, 1), integer(id, 4), body]);
}

export const encode = {
  close: (id) => header(2, id),
  shutdown: (id) => header(3, id),
  data: (id, payload) => Buffer.concat([header(4, id, integer(Buffer.byteLength(payload), 4)), Buffer.from(payload)]),
  window: (id, limit) => header(5, id, integer(limit, 8)),
  /** With the empty address, port and zone that vpnkit sends. */
  datagram: (payload) =>
    Buffer.concat([integer(10 + payload.length, 2), Buffer.alloc(6), integer(payload.length, 2), payload]),
};

/** The first frame of `bytes`, or undefined if it is not all there. */
function decode(bytes) {
  if (bytes.length < 7 || bytes.length < bytes.readUInt16LE(0)) return undefined;
  const head = bytes.subarray(0, bytes.readUInt16LE(0));
  const command = COMMANDS[head[2]] ?? `command ${head[2]}`;
  const size = head.length + (command === 'Data' ? head.readUInt32LE(7) : 0);
  if (bytes.length < size) return undefined;
  const limit = command === 'Window' ? Number(head.readBigUInt64LE(7)) : undefined;
  const payload = bytes.subarray(head.length, size);
  return { command, id: head.readUInt32LE(3), limit, head, hex: head.toString('hex'), payload, size };
}

export class ScriptedVpnkit {
  /** Every frame that portmux has sent. */
  frames = [];
  /** Resolves when the channel has ended. */
  closed;
  #socket;
  #input = Buffer.alloc(0);
  #greeted = false;
  #over = false;
  #changes = new EventEmitter();
  #faults = [];
  /** By id. A script uses no id twice. */
  #streams = new Map();
  #idStep;
  #nextId;

  /** `hello` is the handshake's payload, which vpnkit leaves empty. */
  constructor(socket, { portmuxListened, hello = Buffer.alloc(0) }) {
    this.#socket = socket;
    [this.#nextId, this.#idStep] = portmuxListened ? [0, 1] : [0xffffffff, -1];
    socket.write(Buffer.concat([MAGIC, integer(hello.length, 2), hello]));
    socket.on('data', (bytes) => this.#receive(bytes)).on('end', () => socket.destroy());
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => {
      this.#over = true;
      this.#changes.emit('change');
    });
  }

  /** Sends whole frames, each as bytes or in hexadecimal, in one write. */
  send(...frames) {
    const bytes = Buffer.concat(frames.map((frame) => Buffer.from(frame, 'hex')));
    for (let at = 0; at < bytes.length; ) {
      const { command, id, limit, size } = decode(bytes.subarray(at));
      if (command === 'Open') this.#open(id);
      if (command === 'Window' && this.#streams.has(id)) this.#streams.get(id).credit = limit;
      at += size;
    }
    this.#socket.write(bytes);
  }

  /** Resolves with portmux's first frame of this kind on the stream, past or future. */
  frame(command, id) {
    return this.#until(`${command} ${id}`, () =>
      this.frames.find((frame) => frame.command === command && frame.id === id),
    );
  }

  /** Resolves with all that portmux has sent on the stream, once that is at least `length` bytes. */
  bytes(id, length = 0) {
    return this.#until(`${length} bytes on stream ${id}`, () => {
      const bytes = Buffer.concat(this.frames.filter((frame) => frame.id === id).map(({ payload }) => payload));
      return bytes.length >= length && bytes;
    });
  }

  /** Resolves with portmux's window for the stream, once it goes beyond `offset`. */
  windowBeyond(id, offset) {
    return this.#until(`a window beyond ${offset} on stream ${id}`, () => {
      const limit = this.#streams.get(id)?.limit;
      return limit > offset && limit;
    });
  }

  /** The commands that portmux has sent on the stream, with a run of Data counted once. */
  trace(id) {
    return this.frames
      .filter((frame) => frame.id === id)
      .map(({ command }) => command)
      .filter((command, i, all) => command !== 'Data' || all[i - 1] !== 'Data');
  }

  /** What portmux did wrong over the whole channel. Resolves when that has ended. */
  async faults() {
    await this.closed;
    const unclosed = [...this.#streams].filter(([, stream]) => !stream.closed).map(([id]) => `no Close ${id}`);
    return [...this.#faults, ...unclosed, ...(this.#input.length > 0 ? ['a frame was cut short'] : [])];
  }

  async #until(what, find) {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    for (;;) {
      const found = find();
      if (found) return found;
      if (this.#faults.length > 0) throw new Error(`while waiting for ${what}: ${this.#faults.join('; ')}`);
      if (this.#over) throw new Error(`the channel ended before ${what}`);
      if (signal.aborted) throw new Error(`waited in vain for ${what}`);
      await once(this.#changes, 'change', { signal }).catch(() => {});
    }
  }

  #open(id) {
    this.#streams.set(id, { credit: 0, sent: 0, limit: undefined, shutDown: false, closed: false });
  }

  #receive(bytes) {
    this.#input = Buffer.concat([this.#input, bytes]);
    if (!this.#greeted && !this.#skipHandshake()) return;
    for (let frame = decode(this.#input); frame; frame = decode(this.#input)) {
      this.#input = this.#input.subarray(frame.size);
      this.frames.push(frame);
      const fault = frame.command === 'Open' ? this.#judgeOpen(frame) : this.#judge(frame);
      if (fault) this.#faults.push(`${frame.command} ${frame.id} ${fault}`);
    }
    this.#changes.emit('change');
  }

  #skipHandshake() {
    const input = this.#input;
    if (input.length < MAGIC.length + 2) return false;
    const size = MAGIC.length + 2 + input.readUInt16LE(MAGIC.length);
    if (input.length < size) return false;
    if (!input.subarray(0, MAGIC.length).equals(MAGIC)) this.#faults.push('a wrong handshake');
    this.#input = input.subarray(size);
    this.#greeted = true;
    return true;
  }

  #judgeOpen({ id, head }) {
    const expectedId = this.#nextId;
    this.#nextId += this.#idStep;
    this.#open(id);
    if (id !== expectedId) return `should have had the id ${expectedId}`;
    return head[7] !== MULTIPLEXED && 'is not multiplexed';
  }

  #judge({ command, id, limit, head, payload }) {
    const stream = this.#streams.get(id);
    if (!(command in HEADER_BYTES)) return 'is unknown to vpnkit';
    if (head.length !== HEADER_BYTES[command]) return `has a header of ${head.length} bytes`;
    if (!stream) return 'is for an unknown stream';
    if (stream.closed) return 'comes after Close';
    if (command === 'Window') {
      const before = stream.limit ?? 0;
      stream.limit = limit;
      return limit < before && 'takes credit back';
    }
    if (stream.limit === undefined) return 'comes before the first Window';
    stream.closed = command === 'Close';
    if (stream.shutDown && !stream.closed) return 'comes after Shutdown';
    stream.shutDown = command === 'Shutdown';
    stream.sent += payload.length;
    return stream.sent > stream.credit && 'goes beyond the window';
  }
}
