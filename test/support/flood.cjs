// `node flood.cjs PORT`, in a guest: asks many DNS questions, and then dials that port of the gateway again and again.
// It keeps what opens, and prints `refused` once the host has turned away many.
const dgram = require('node:dgram');
const net = require('node:net');

const QUESTIONS = 400;
const DIALS = 20_000;
const DIALS_AT_ONCE = 100;
const MANY_REFUSALS = 500;
const LIFE_MS = 30_000;
const QUESTION = Buffer.from('\0\0\x01\0\0\x01\0\0\0\0\0\0\x04slow\x04test\0\0\x01\0\x01', 'latin1');

let dials = 0;
let refusals = 0;

function dial() {
  if (++dials > DIALS) return;
  net.connect(Number(process.argv[2]), '10.0.2.2', dial).on('error', () => {
    if (++refusals === MANY_REFUSALS) console.log('refused');
    dial();
  });
}

const socket = dgram.createSocket('udp4');
function ask(left) {
  if (left > 0) socket.send(QUESTION, 53, '10.0.2.3', () => ask(left - 1));
  else for (let i = 0; i < DIALS_AT_ONCE; i++) dial();
}

ask(QUESTIONS);
setTimeout(() => process.exit(), LIFE_MS);
