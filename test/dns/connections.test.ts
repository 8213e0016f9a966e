import t from 'tap';
import { connectToResolver } from '../../src/dns/connections.js';
import { MessageReader, withLength } from '../../src/dns/messages.js';
import { AMPLE_ROOM, IdleHandler } from '../../src/io/connection.js';
import { answerTo, createResolver, question } from '../support/dns.js';

const LOCAL = 'host.docker.internal';
const framed = (name, id) => withLength(question(name, 'A', { id }));

/** The guest's end of a TCP connection to the resolver. */
class Client extends IdleHandler {
  /** Of the answers so far. */
  ids = [];
  space = AMPLE_ROOM;
  drains = 0;
  closed = false;
  #reader = new MessageReader();

  constructor(resolver) {
    super();
    this.connection = connectToResolver(resolver, 'tcp');
    this.connection.start(this);
  }

  send(...parts) {
    const bytes = Buffer.concat(parts);
    this.connection.write(bytes, 0, bytes.length);
  }

  room() {
    return this.space;
  }

  write(bytes, start, end) {
    this.space -= end - start;
    this.#reader.push(bytes, start, end);
    for (let answer = this.#reader.take(); answer; answer = this.#reader.take()) this.ids.push(answer.readUInt16BE(0));
  }

  onDrain() {
    this.drains++;
  }

  onClose() {
    this.closed = true;
  }
}

/** One byte at a time, since TCP may split a message anywhere. */
function answer(upstream) {
  for (const byte of withLength(answerTo(Buffer.concat(upstream.written).subarray(2))))
    upstream.deliver(Buffer.of(byte));
}

t.test('pipelined questions are answered as their answers come, also after end-of-file', async (t) => {
  const { resolver, sockets } = createResolver(t);
  const client = new Client(resolver);
  const bytes = Buffer.concat([framed('a.test', 1), framed('b.test', 2), framed(LOCAL, 3)]);
  for (const byte of bytes) client.send(Buffer.of(byte));
  client.connection.end();
  answer(sockets.connections[1]);
  t.notOk(client.closed);
  answer(sockets.connections[0]);
  t.same(client.ids, [3, 2, 1]);
  t.ok(client.closed);
});

t.test('a malformed message is counted, and those after it are served', async (t) => {
  const { resolver } = createResolver(t);
  const client = new Client(resolver);
  client.send(withLength(Buffer.alloc(0)), withLength(Buffer.from('nonsense')), framed(LOCAL, 1));
  t.same(client.ids, [1]);
  t.same(resolver.dropped, { dns: 2 });
});

t.test('a client with many open questions has to wait', async (t) => {
  const { resolver, sockets } = createResolver(t);
  const client = new Client(resolver);
  const ids = Array.from({ length: 100 }, (_, id) => id);
  client.send(...ids.map((id) => framed('a.test', id)));
  t.equal(sockets.connections.length, 16);
  t.equal(client.connection.room(), 0);
  for (const id of ids) answer(sockets.connections[id]);
  t.same(client.ids, ids);
  t.equal(client.drains, 1);
});

t.test('so has one that does not read', async (t) => {
  const client = new Client(createResolver(t).resolver);
  client.space = 5;
  client.send(framed(LOCAL, 1), framed(LOCAL, 2));
  t.equal(client.connection.room(), 0);
  client.connection.end();
  t.notOk(client.closed);
  client.space = AMPLE_ROOM;
  client.connection.resume();
  t.same(client.ids, [1, 2]);
  t.ok(client.closed);
});

t.test('an answer for a client that has gone is dropped', async (t) => {
  const { resolver, sockets } = createResolver(t);
  const client = new Client(resolver);
  client.send(framed('a.test', 1));
  client.connection.reset();
  answer(sockets.connections[0]);
  t.same(client.ids, []);
});
