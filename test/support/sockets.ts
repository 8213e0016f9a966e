// Servers and clients on loopback, which close with their test.
import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';

/** `place` is `{ host, port }` or `{ path }`. The server's `port` is set. Its sockets allow half-close. */
export async function listen(t, onSocket, place = {}) {
  const sockets = new Set();
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    sockets.add(socket);
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    onSocket(socket);
  });
  await once(
    server.listen({ backlog: 4096, ...(place.path ? place : { host: '127.0.0.1', port: 0, ...place }) }),
    'listening',
  );
  t.teardown(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return Object.assign(server, { port: server.address().port });
}

export function echoServer(t, place) {
  return listen(t, (socket) => socket.pipe(socket), place);
}

/** `place` is a port, or what `net.connect` takes. The socket allows half-close. */
export function dial(t, place) {
  const socket = connect({
    allowHalfOpen: true,
    host: '127.0.0.1',
    ...(typeof place === 'number' ? { port: place } : place),
  });
  t.teardown(() => void socket.destroy());
  return socket.on('error', () => {});
}

/** libuv reports a reset that arrives together with bytes as a clean end. The descriptor still knows. */
function hiddenError(socket) {
  try {
    if (socket._handle?.fd >= 0) readSync(socket._handle.fd, Buffer.alloc(1));
  } catch (error) {
    return error.code;
  }
}

/** Reads to the end. Resolves with `{ bytes, ending }`, where `ending` is 'end' or an error's code. */
export function readAll(socket) {
  return new Promise((resolve) => {
    const chunks = [];
    const finish = (ending) => resolve({ bytes: Buffer.concat(chunks), ending });
    if (socket.errored) finish(socket.errored.code);
    socket.on('data', (chunk) => chunks.push(chunk)).on('error', (error) => finish(error.code));
    socket.prependListener('end', () => finish(hiddenError(socket) ?? 'end'));
    socket.resume();
  });
}

/** Sends the text, half-closes, and resolves with the answer. Rejects unless that ends cleanly. */
export async function exchange(t, place, text) {
  const { bytes, ending } = await readAll(dial(t, place).end(text));
  if (ending !== 'end') throw Object.assign(new Error(`the connection ended with ${ending}`), { code: ending });
  return bytes.toString();
}

/** A bound UDP socket with `port` set. */
export async function udpSocket(t, host = '127.0.0.1', port = 0) {
  const socket = createSocket({
    type: host.includes(':') ? 'udp6' : 'udp4',
    recvBufferSize: 1 << 20,
    sendBufferSize: 1 << 20,
  });
  await once(socket.bind(port, host), 'listening');
  t.teardown(() => void socket.close());
  return Object.assign(socket, { port: socket.address().port });
}

export async function udpEchoServer(t, host, port) {
  const socket = await udpSocket(t, host, port);
  return socket.on('message', (bytes, from) => socket.send(bytes, from.port, from.address));
}

/** Sends one datagram. Resolves with `{ bytes, from }` of the next that comes back. */
export async function askUdp(socket, payload, port, host = '127.0.0.1') {
  socket.send(payload, port, host);
  const [bytes, from] = await once(socket, 'message');
  return { bytes, from };
}

export function sha256(bytes) {
  return createHash('sha256').update(bytes).digest('hex');
}

/** For a state that sends no event, such as another process's. Resolves with the first truthy result. */
export async function eventually(check, timeoutMs = 20_000) {
  for (const began = Date.now(); Date.now() - began < timeoutMs; await delay(20)) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`not within ${timeoutMs} ms: ${check}`);
}
