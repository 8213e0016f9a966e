// Real sockets through a host and an agent, with random writes, pauses, half-closes and resets on many connections.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { chunksInUse } from '../../src/io/byte-queue.js';
import { onBothBackEnds } from '../support/commands.js';
import { openDescriptors, startPair } from '../support/library.js';
import { holds } from '../support/property.js';
import { dial, eventually, listen, readAll } from '../support/sockets.js';

const NOISE = randomBytes(8 * 1024 * 1024);
const CONNECTIONS = 5;

const size = fc.oneof(fc.integer({ min: 1, max: 100 }), fc.integer({ min: 1, max: 300_000 }), fc.constant(6_000_000));
const which = fc.nat(2 * CONNECTIONS - 1);
const step = fc.oneof(
  { weight: 10, arbitrary: fc.tuple(fc.constant('write'), which, size) },
  { weight: 10, arbitrary: fc.tuple(fc.constant('wait'), which, fc.nat(30)) },
  { weight: 6, arbitrary: fc.tuple(fc.constantFrom('pause', 'resume'), which) },
  { weight: 2, arbitrary: fc.tuple(fc.constantFrom('end', 'reset'), which) },
);

async function play(t, server, port, steps) {
  const ends = [];
  for (let i = 0; i < CONNECTIONS; i++) {
    const client = dial(t, port);
    const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
    ends.push(...[client, accepted].map((socket) => ({ socket, sent: [], result: readAll(socket) })));
  }
  for (const [index, [action, chosen, amount]] of steps.entries()) {
    const end = ends[chosen];
    if (action === 'wait') {
      for (let i = 0; i < amount; i++) await turn();
    } else if (action === 'pause' || action === 'resume') {
      end.socket[action]();
    } else if (end.socket.writable && action === 'write') {
      end.sent.push(NOISE.subarray(index * 999, index * 999 + amount));
      end.socket.write(end.sent.at(-1));
    } else if (end.socket.writable) {
      end.wasReset = action === 'reset';
      end.socket[end.wasReset ? 'resetAndDestroy' : 'end']();
    }
  }
  for (const { socket } of ends) socket.resume().end();
  for (const [index, end] of ends.entries()) {
    if (end.wasReset) continue;
    const partner = ends[index ^ 1];
    const { bytes, ending } = await end.result;
    const sent = Buffer.concat(partner.sent);
    assert.ok(bytes.equals(sent.subarray(0, bytes.length)), 'the bytes are in order');
    if (partner.wasReset) assert.notEqual(ending, 'end', 'a reset is no clean end');
    else assert.deepEqual([bytes.length, ending], [sent.length, 'end']);
  }
  for (const { socket } of ends) socket.destroy();
}

onBothBackEnds(
  t,
  'every byte arrives once and in order, and no flow, buffer or descriptor is left over',
  async (t, io) => {
    const { host, agent, forwardTo } = await startPair(t, io);
    const server = await listen(t, () => {});
    const port = await forwardTo(server);
    const descriptors = openDescriptors();
    await holds(
      t,
      fc.asyncProperty(fc.array(step, { maxLength: 60, size: 'max' }), async (steps) => {
        await play(t, server, port, steps);
        await eventually(() => host.status().flows.open + agent.status().flows.open + chunksInUse() === 0);
      }),
      40,
    );
    await t.resolves(eventually(() => openDescriptors() <= descriptors));
  },
  { skip: process.platform !== 'linux' && 'counts descriptors in /proc' },
);
