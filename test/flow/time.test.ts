import { once } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import t from 'tap';
import { LIMITS } from '../../src/base/limits.js';
import { FakeTimers } from '../support/clock.js';
import { onBothBackEnds } from '../support/commands.js';
import { startPair } from '../support/library.js';
import { askUdp, dial, echoServer, eventually, udpEchoServer, udpSocket } from '../support/sockets.js';

onBothBackEnds(t, 'a connection that is silent for hours still works', async (t, io) => {
  const timers = new FakeTimers();
  const { forwardTo } = await startPair(t, io, { timers });
  const client = dial(t, await forwardTo(await echoServer(t)));
  const echo = async (text) => {
    client.write(text);
    return String(await once(client, 'data'));
  };
  t.equal(await echo('before'), 'before');
  for (let ms = 0; ms < 6 * 3_600_000; ms += LIMITS.pingIntervalMs) {
    timers.advance(LIMITS.pingIntervalMs);
    // The channel's pings cross a real socket.
    await turn();
    await turn();
  }
  t.equal(await echo('after'), 'after');
});

onBothBackEnds(t, 'a UDP flow is forgotten after 90 s without traffic, and its client can come back', async (t, io) => {
  const timers = new FakeTimers();
  const { host, agent, forwardTo } = await startPair(t, io, { timers });
  const port = await forwardTo(await udpEchoServer(t), '/udp');
  const client = await udpSocket(t);
  const pass = async (seconds) => {
    for (let i = 0; i < seconds; i++) {
      timers.advance(1000);
      await turn();
      await turn();
    }
  };
  const timersWhenIdle = timers.running.size;
  for (let i = 0; i < 2; i++) {
    await askUdp(client, 'keep', port);
    await pass(90);
  }
  t.match(host.status().flows, { open: 1, total: 1 });
  await pass(1);
  await eventually(() => host.status().flows.open + agent.status().flows.open === 0);
  t.equal(timers.running.size, timersWhenIdle, 'the sweep has stopped');
  t.equal(String((await askUdp(client, 'again', port)).bytes), 'again');
  t.match(host.status().flows, { open: 1, total: 2 });
});
