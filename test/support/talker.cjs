// A TCP client and a server that keep half-close. `node talker.cjs ROLE ARG...` runs one.
const { once } = require('node:events');
const { readFileSync, writeFileSync } = require('node:fs');
const net = require('node:net');

const roles = {
  /** Sends back what it gets, and `.` once that has ended. */
  async echo(address, port) {
    const server = net.createServer({ allowHalfOpen: true }, (socket) => {
      socket.on('error', () => {}).on('end', () => socket.end('.'));
      socket.pipe(socket, { end: false });
    });
    await once(server.listen(Number(port), address), 'listening');
    console.log('serving');
  },

  /** Sends the file and end-of-file, puts the answer in its place, and prints `end` or the code of the error. */
  talk(address, port, path) {
    const chunks = [];
    let ending = 'end';
    net
      .connect({ host: address, port: Number(port), allowHalfOpen: true })
      .end(readFileSync(path))
      .on('data', (chunk) => chunks.push(chunk))
      .on('error', ({ code }) => {
        ending = code;
      })
      .on('close', () => {
        writeFileSync(path, Buffer.concat(chunks));
        process.stdout.write(ending);
      });
  },
};

roles[process.argv[2]](...process.argv.slice(3));
