// Servers that say which port was reached, and their client. `node port-teller.cjs ROLE ARG...` runs one.
const dgram = require('node:dgram');
const { once } = require('node:events');
const net = require('node:net');

const QUESTION = 'who? ';

async function askTcp(address, port) {
  return Buffer.concat(await net.connect(port, address).end(QUESTION).toArray());
}

async function askUdp(address, port) {
  const socket = dgram.createSocket(net.isIPv6(address) ? 'udp6' : 'udp4').unref();
  socket.connect(port, address, () => socket.ref().send(QUESTION));
  const [answer] = await once(socket, 'message', { signal: AbortSignal.timeout(30_000) }).finally(() => socket.close());
  return answer;
}

const roles = {
  /** On the loopback, over TCP and UDP. Each answers with what it has got, and then `NAME:PORT`. */
  async serve(name, ...ports) {
    for (const port of ports.map(Number)) {
      const answer = (bytes) => `${bytes}${name}:${port}`;
      const server = net.createServer((client) =>
        client.on('error', () => {}).once('data', (bytes) => client.end(answer(bytes))),
      );
      const socket = dgram.createSocket('udp4');
      socket.on('message', (bytes, from) => socket.send(answer(bytes), from.port, from.address));
      await once(server.listen(port, '127.0.0.1'), 'listening');
      await once(socket.bind(port, '127.0.0.1'), 'listening');
    }
    console.log('serving');
  },

  /** Prints, as JSON, who answers at each `[ADDRESS:]PORT[/udp]`, or the code of the error. */
  async ask(...places) {
    const answers = {};
    for (const place of places) {
      const [, address = '127.0.0.1', port, udp] = /^(?:\[?(.*?)\]?:)?(\d+)(\/udp)?$/.exec(place);
      answers[place] = await (udp ? askUdp : askTcp)(address, Number(port)).then(
        (bytes) => (`${bytes}`.startsWith(QUESTION) ? `${bytes}`.slice(QUESTION.length) : `changed: ${bytes}`),
        ({ code }) => code,
      );
    }
    console.log(JSON.stringify(answers));
  },
};

roles[process.argv[2]](...process.argv.slice(3));
