// Servers and clients that no packaged program offers. `node peer.cjs ROLE ARG...` runs one.
const { createCipheriv, createHash, randomBytes } = require('node:crypto');
const dgram = require('node:dgram');
const { once } = require('node:events');
const { writeSync } = require('node:fs');
const http = require('node:http');
const net = require('node:net');
const { pipeline } = require('node:stream/promises');
const { setTimeout: delay } = require('node:timers/promises');

const ZEROS = Buffer.alloc(1 << 18);

/** AES-128-CTR with a key and a counter of 0, which `openssl enc` can make too. */
function* noise(length, hash) {
  const cipher = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  for (let left = length; left > 0; left -= ZEROS.length) {
    const block = cipher.update(ZEROS.subarray(0, left));
    hash.update(block);
    yield block;
  }
}

async function sha256Of(stream, afterBlock = () => {}) {
  const hash = createHash('sha256');
  for await (const block of stream) {
    hash.update(block);
    await afterBlock();
  }
  return hash.digest('hex');
}

const udpSocket = (address) => dgram.createSocket(net.isIPv6(address) ? 'udp6' : 'udp4');

const roles = {
  /**
   * HTTP, and UDP echo on the same port. `/` gives the name and `/client` the client's address. `/noise/LENGTH` gives
   * that many bytes and prints their hash, and `/sha256` gives the hash of what is sent to it.
   */
  async serve(name, port, ...addresses) {
    const answer = async (request, response) => {
      const [, route, length] = request.url.split('/');
      if (route === 'sha256') return response.end(await sha256Of(request));
      if (route !== 'noise') return response.end(route === 'client' ? request.socket.remoteAddress : name);
      const hash = createHash('sha256');
      await pipeline(noise(Number(length), hash), response.setHeader('Content-Length', length));
      console.log(`sent ${length} ${hash.digest('hex')}`);
    };
    for (const address of addresses) {
      const server = http.createServer((request, response) => answer(request, response).catch(() => {}));
      await once(server.listen(Number(port), address), 'listening');
      const socket = udpSocket(address).on('message', (bytes, from) => socket.send(bytes, from.port, from.address));
      await once(socket.bind(Number(port), address), 'listening');
    }
    console.log('serving');
  },

  /** Prints each size whose echo is the same, or the code of the error that comes instead. */
  async datagrams(address, port, ...sizes) {
    const socket = udpSocket(address);
    try {
      socket.connect(Number(port), address);
      await once(socket, 'connect');
      for (const size of sizes) {
        const bytes = randomBytes(Number(size));
        socket.send(bytes);
        const [echo] = await once(socket, 'message', { signal: AbortSignal.timeout(30_000) });
        console.log(echo.equals(bytes) ? size : 'changed');
      }
    } catch (error) {
      console.log(error.code);
    }
    socket.close();
  },

  /** Prints, for each `ADDRESS:PORT`, `open` or the code of the error. */
  async dial(...places) {
    for (const place of places) {
      const [, address, port] = /^\[?(.*?)\]?:(\d+)$/.exec(place);
      const socket = net.connect(Number(port), address);
      console.log(
        await once(socket, 'connect').then(
          () => 'open',
          ({ code }) => code,
        ),
      );
      socket.destroy();
    }
  },

  /** Sends the bytes and end-of-file, and prints the answer. Both are in hex. */
  async exchange(address, port, hex) {
    const socket = net.connect(Number(port), address).end(Buffer.from(hex, 'hex'));
    console.log(Buffer.concat(await socket.toArray()).toString('hex'));
  },

  /** Joins a connection to the standard streams. */
  async hold(address, port) {
    const socket = net.connect(Number(port), address);
    await once(socket, 'connect');
    console.log('connected');
    process.stdin.pipe(socket).pipe(process.stdout);
  },

  /** Rests after every block, so that the window closes again and again. Prints the hash. */
  async 'read-slowly'(url) {
    const [response] = await once(http.get(url, { agent: false }), 'response');
    console.log(await sha256Of(response, () => delay(1)));
  },

  /** Prints the length and hash of what each client sends. It reads only once a line has come on standard input. */
  async sink(port) {
    const released = once(process.stdin, 'data');
    const server = net.createServer({ pauseOnConnect: true }, async (socket) => {
      await released;
      const hash = await sha256Of(socket).catch(({ code }) => code);
      console.log(`got ${socket.bytesRead} ${hash}`);
    });
    await once(server.listen(Number(port)), 'listening');
    console.log('serving');
  },

  /** Writes zeros until the kernel has taken none for a while, prints how many, and exits with no goodbye. */
  async fill(address, port) {
    const socket = net.connect(Number(port), address);
    await once(socket, 'connect');
    let length = 0;
    for (let refusals = 0; refusals < 10; ) {
      try {
        // Node's own writes do not tell how much the kernel has taken.
        length += writeSync(socket._handle.fd, ZEROS);
        refusals = 0;
      } catch {
        refusals++;
        await delay(10);
      }
    }
    writeSync(1, `wrote ${length}\n`);
    process.exit();
  },

  /** Prints each datagram. */
  async 'datagram-sink'(port) {
    const socket = udpSocket('127.0.0.1').on('message', (bytes) => console.log(String(bytes)));
    await once(socket.bind(Number(port), '127.0.0.1'), 'listening');
    console.log('serving');
  },

  /** Prints each of these signals as it comes, until standard input ends. */
  signals(...names) {
    for (const name of names) process.on(name, () => console.log(name));
    process.stdin.resume();
    console.log('ready');
  },
};

roles[process.argv[2]](...process.argv.slice(3));
