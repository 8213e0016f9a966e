/**
 * `crowd ADDRESS PORT COUNT PATH` opens that many HTTP connections, asks for the path on each, reads the first bytes of
 * the answer and no more, and keeps them open. SIGUSR2 has each ask again. It prints a line when all have their answer,
 * and fails if any is refused, cut or answered wrongly.
 */
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';

const AT_ONCE = 64;

const [host, port, count, path] = process.argv.slice(2);
const sockets: Socket[] = [];

function open(): Socket {
  return connect({ host, port: Number(port) }).on('close', () => {
    throw new Error('a connection was closed');
  });
}

async function ask(socket: Socket): Promise<void> {
  socket.resume().write(`GET ${path} HTTP/1.1\r\nHost: bench\r\n\r\n`);
  const [answer] = await once(socket, 'data');
  socket.pause();
  if (!answer.toString('latin1', 0, 16).startsWith('HTTP/1.1 200')) throw new Error('a wrong answer');
}

async function askAll(title: string): Promise<void> {
  const startMs = performance.now();
  let next = 0;
  const work = async (): Promise<void> => {
    for (let index = next++; index < Number(count); index = next++) {
      sockets[index] ??= open();
      await ask(sockets[index] as Socket);
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  console.log(`${title} ${performance.now() - startMs} ms`);
}

// Sockets that are not read do not keep Node alive.
setInterval(() => {}, 60_000);
process.on('uncaughtException', ({ message }) => {
  console.log(message);
  process.exit(1);
});
process.on('SIGUSR2', () => void askAll('asked again in'));
void askAll('opened in');
