/**
 * `delay-relay ADDRESS PORT TO-ADDRESS TO-PORT MS` passes TCP connections on, and holds all bytes for that long in each
 * direction. It stands in for a long link, on kernels that have no netem. Only the subject's own window bounds what it holds.
 */
import { connect, createServer, type Socket } from 'node:net';

const [address, port, toAddress, toPort, delayMs] = process.argv.slice(2);

function pass(from: Socket, to: Socket): void {
  from.on('data', (bytes) => setTimeout(() => to.write(bytes), Number(delayMs)));
  from.on('close', () => setTimeout(() => to.end(), Number(delayMs)));
  from.on('error', () => to.destroy());
}

createServer({ noDelay: true }, (client) => {
  const server = connect({ host: toAddress, port: Number(toPort), noDelay: true });
  pass(client, server);
  pass(server, client);
}).listen(Number(port), address);
