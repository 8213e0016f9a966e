// Servers and clients on loopback, which close with their test.
import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { networkInterfaces } from 'node:os';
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
export function hiddenError(socket) {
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

/** For tap's `skip` option. */
export const LACKS_IPV6 =
  !Object.values(networkInterfaces())
    .flat()
    .some(({ address }) => address === '::1') && 'needs ::1';

/** A server that sends its name and closes, so that a client can tell whom it has reached. */
export function namedServer(t, name, place) {
  return listen(t, (socket) => socket.resume().end(name), place);
}

/** Sends the text, and resolves with the next bytes that come, as text. Rejects if the connection ends first. */
export function ask(socket, text) {
  return new Promise((resolve, reject) => {
    const fail = () => reject(socket.errored ?? new Error('the connection ended'));
    if (socket.destroyed) fail();
    socket.once('end', fail).once('close', fail).write(text);
    socket.once('data', (bytes) => {
      socket.off('end', fail).off('close', fail).pause();
      resolve(bytes.toString());
    });
    socket.resume();
  });
}

/** A connection that has been to an echo server and back. */
export async function liveFlow(t, place) {
  const socket = dial(t, place);
  await ask(socket, '?');
  return socket;
}

/** Writes for as long as the connection takes bytes. */
export function flood(socket) {
  const chunk = Buffer.alloc(64 * 1024, 'x');
  const fill = () => {
    while (socket.writable && socket.write(chunk));
  };
  socket.on('drain', fill);
  fill();
  return socket;
}

/** Resolves with the server or UDP socket once it has its port, or with undefined if the port is taken. */
function ifBound(socket) {
  return once(socket, 'listening').then(
    () => socket,
    () => void socket.close(),
  );
}

function hold(port, host) {
  return ifBound(createServer((socket) => socket.destroy()).listen(port, host));
}

/** Whether a TCP server could listen there, on both loopbacks. Nothing is dialled. */
export async function isFree(port) {
  const servers = await Promise.all(['127.0.0.1', ...(LACKS_IPV6 ? [] : ['::1'])].map((host) => hold(port, host)));
  for (const server of servers) server?.close();
  return servers.every(Boolean);
}

/** A forward may outlive the test that had its port's lock. */
async function isFreeForUdp(port) {
  const socket = await ifBound(createSocket('udp4').bind(port, '127.0.0.1'));
  socket?.close();
  return socket !== undefined;
}

/** Below the ephemeral range, so that no client takes one of these ports by chance. */
const STRETCH = { firstLock: 10_000, firstPort: 10_500, blockPorts: 50, blocks: 440 };

/**
 * Resolves with the first of `count` free ports in a row, which are this test's until it ends. Each block of ports has
 * one more port as its lock, and that keeps the tests of other processes away.
 */
export async function freePorts(t, count = 1) {
  const { firstLock, firstPort, blockPorts, blocks } = STRETCH;
  const needed = Math.ceil(count / blockPorts);
  const locks = [];
  const release = () => {
    for (const lock of locks.splice(0)) lock?.close();
  };
  t.teardown(release);
  for (let block = 0; block < blocks; block++) {
    locks.push(await hold(firstLock + block, '127.0.0.1'));
    let free = locks.at(-1) !== undefined;
    const first = firstPort + block * blockPorts;
    for (let port = first; free && port < first + Math.min(count, blockPorts); port++)
      free = (await isFree(port)) && (await isFreeForUdp(port));
    if (!free) release();
    else if (locks.length === needed) return firstPort + (block + 1 - needed) * blockPorts;
  }
  throw new Error(`there are no ${count} free ports in a row`);
}
