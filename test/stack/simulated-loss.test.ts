// Two stacks face each other over a bad link, in simulated time. Each takes the other for its guest.
import fc from 'fast-check';
import t from 'tap';
import { noise } from '../support/noise.js';
import { holds } from '../support/property.js';
import { GATEWAY_MAC, GUEST_MAC, hex } from './packets.js';
import { FarSide, Rig } from './rig.js';

const HOUR_MS = 3_600_000;

/** Swapping the two IPv4 addresses makes one gateway's frame the other's guest's, and keeps every checksum. */
function mirrored(frame) {
  const bytes = Buffer.from(frame);
  const isArp = frame[13] === 0x06;
  const [first, second] = isArp ? [28, 38] : [26, 30];
  frame.copy(bytes, first, second, second + 4);
  frame.copy(bytes, second, first, first + 4);
  bytes.set(hex(GATEWAY_MAC + GUEST_MAC));
  if (isArp) bytes.set(hex(GUEST_MAC), 22);
  return bytes;
}

/** Sends its bytes as there is room, and then ends. */
class Application extends FarSide {
  #sent = 0;

  constructor(connection, bytes) {
    super(connection);
    this.bytes = bytes;
    connection.start(this);
  }

  onDrain() {
    const { connection, bytes } = this;
    for (let room = connection.room(); room > 0 && this.#sent < bytes.length; room = connection.room()) {
      const start = this.#sent;
      this.#sent = Math.min(bytes.length, start + room);
      connection.write(bytes, start, this.#sent);
    }
    if (this.#sent === bytes.length) connection.end();
  }
}

/** Returns both applications, once their connections have closed or an hour has passed. */
function simulate({ seed, sizes, mtu, firstSequence, lossPercent, delayMs, readBytesPerTick }) {
  const dice = noise(1 << 20, seed);
  let thrown = 0;
  const percent = () => (dice.readUInt16LE((2 * thrown++) % dice.length) / 0x10000) * 100;
  const payloads = sizes.map((size, side) => noise(size, `${seed} ${side}`));
  const applications = [];
  /** Sorted by time. */
  const events = [];
  const schedule = (afterMs, action) => {
    const atMs = rigs[0].nowMs + afterMs;
    events.splice(events.findLastIndex((event) => event.atMs <= atMs) + 1, 0, { atMs, action });
  };
  const start = (side, connection) => {
    const application = new Application(connection, payloads[side]);
    applications[side] = application;
    const read = () => {
      application.space = readBytesPerTick;
      connection.resume();
      rigs[side].endTurn();
      if (application.events.every((event) => event === 'open' || event === 'unwritable')) schedule(20, read);
    };
    read();
    connection.confirm();
  };
  const rigs = [0, 1].map((side) => {
    const send = (frame) => {
      const bytes = mirrored(frame.toBuffer());
      const copies = percent() < lossPercent ? 0 : percent() < 3 ? 2 : 1;
      for (let i = 0; i < copies; i++)
        schedule(delayMs * (percent() < 5 ? 1 + percent() / 20 : 1), () => rigs[1 - side].receive(bytes));
    };
    return new Rig({
      mtu,
      firstSequence,
      send,
      onFlow: (connection) => (applications[1] ? connection.reset({ code: 'NOT_ALLOWED' }) : start(1, connection)),
    });
  });
  start(0, rigs[0].stack.dial({ protocol: 'tcp', port: 80 }));
  const nextMs = () => Math.min(events[0]?.atMs ?? Number.POSITIVE_INFINITY, ...rigs.map(({ wakeMs }) => wakeMs));
  for (const endMs = rigs[0].nowMs + HOUR_MS; nextMs() < endMs; ) {
    const atMs = nextMs();
    for (const rig of rigs) rig.nowMs = atMs;
    for (const rig of rigs) rig.advance(0);
    if (events[0]?.atMs === atMs) events.shift().action();
  }
  return { applications, payloads, rigs };
}

function assertIntact({ applications, payloads, rigs }) {
  for (const side of [0, 1]) {
    const { chunks, events } = applications[side];
    const { tcp, timers, heldBytes } = rigs[side].stack.sizes;
    if (!Buffer.concat(chunks).equals(payloads[1 - side]))
      throw new Error(`side ${side} got wrong bytes, and saw ${events}`);
    if (!events.includes('end') || events.at(-1) !== 'close') throw new Error(`side ${side} saw ${events}`);
    if (tcp + timers + heldBytes > 0) throw new Error(`side ${side} has something left`);
  }
}

t.test('with 5% of frames lost, and others repeated and reordered, 20 MB arrive intact each way', async (t) => {
  const link = { seed: 1, mtu: 1500, firstSequence: 2 ** 32 - 10e6, lossPercent: 5, delayMs: 1, readBytesPerTick: 1e9 };
  t.doesNotThrow(() => assertIntact(simulate({ ...link, sizes: [20e6, 20e6] })));
});

t.test('on any such link, with any reader, every byte arrives once and in order, and nothing is left', async (t) => {
  const size = fc.oneof(fc.nat(3000), fc.integer({ min: 100_000, max: 600_000 }));
  const link = fc.record({
    seed: fc.nat(),
    sizes: fc.tuple(size, size),
    mtu: fc.constantFrom(1280, 1500, 9000, 65_520),
    firstSequence: fc.constantFrom(0, 2 ** 31 - 2000, 2 ** 32 - 1, 2 ** 32 - 50_000),
    lossPercent: fc.constantFrom(0, 1, 5, 5, 10),
    delayMs: fc.constantFrom(0.05, 1, 30),
    readBytesPerTick: fc.constantFrom(700, 30_000, 1e9),
  });
  await holds(
    t,
    fc.property(link, (settings) => assertIntact(simulate(settings))),
    80,
  );
});
