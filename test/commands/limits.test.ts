// `--max-flows` and `--max-memory`.
import t from 'tap';
import { failsWith, logOf, onBothBackEnds, Setup } from '../support/commands.js';
import { noise } from '../support/noise.js';
import { ask, dial, echoServer, eventually, exchange, listen, liveFlow, readAll } from '../support/sockets.js';

t.jobs = 2;

const warningsOf = (program) => logOf(program).filter(({ level }) => level >= 40);

for (const role of ['host', 'agent']) {
  onBothBackEnds(t, `past the ${role}'s --max-flows, clients are reset until a flow ends`, async (t, io) => {
    const setup = new Setup(t, io);
    const options = (name) => (name === role ? ['--max-flows', '3'] : []);
    await Promise.all([setup.startHost(options('host')), setup.startAgent(options('agent'))]);
    const port = await setup.expose('host:0', `guest:${(await echoServer(t)).port}`);
    const flows = [await liveFlow(t, port), await liveFlow(t, port), await liveFlow(t, port)];

    for (let i = 0; i < 5; i++) t.equal((await readAll(dial(t, port))).ending, 'ECONNRESET');
    await setup[role].says('3 flows are open already');
    t.match(warningsOf(setup[role]), { length: 1, 0: { code: 'LIMIT_REACHED', hint: /--max-flows/ } });
    t.same(await Promise.all(flows.map((flow) => ask(flow, 'old'))), ['old', 'old', 'old']);

    await readAll(flows.pop().end());
    t.equal(await eventually(() => exchange(t, port, 'again').catch(() => undefined)), 'again');
  });
}

onBothBackEnds(t, 'past --max-memory, clients are reset, and the stopped readers lose nothing', async (t, io) => {
  const setup = await Setup.connected(t, io, ['--max-memory', '1M']);
  // More than the kernel's buffers hold, and for more readers than there are pipes.
  const answer = noise(16 << 20, 1);
  const readers = 20;
  const server = await listen(t, (socket) => socket.once('data', () => socket.end(answer)));
  const port = await setup.expose('host:0', `guest:${server.port}`);
  const echo = await setup.expose('host:0', `guest:${(await echoServer(t)).port}`);
  const clients = Array.from({ length: readers }, () => dial(t, port).pause());
  await eventually(async () => (await setup.get('/v1/status')).flows.open === readers);
  for (const client of clients) client.end('go');

  await eventually(async () => (await readAll(dial(t, echo).end())).ending !== 'end');
  await setup.host.says('slow readers take 1 MiB');
  t.match(warningsOf(setup.host), [{ code: 'LIMIT_REACHED', hint: /--max-memory/ }]);

  for (const client of clients) {
    const { bytes, ending } = await readAll(client);
    t.same([ending, bytes.equals(answer)], ['end', true]);
  }
  t.equal(await exchange(t, echo, 'again'), 'again');
});

t.test('a limit that makes no sense is refused', async (t) => {
  const setup = new Setup(t, 'portable');
  for (const [option, value] of [
    ['--max-flows', '0'],
    ['--max-flows', 'many'],
    ['--max-memory', '64K'],
    ['--max-memory', 'lots'],
  ]) {
    const result = await setup.portmux('host', '--listen', setup.channel, option, value);
    failsWith(t, result, { exit: 2, code: 'BAD_OPTION', cause: new RegExp(option) });
  }
});
