// Long transfers through the stack. Nothing is kept on a disk.
import t from 'tap';
import { ALL_MODES, Guest, inModes, PORTABLE } from '../support/guest.js';
import { lackingWorld, OUTSIDE, peer, World } from '../support/world.js';

const options = { skip: lackingWorld('curl', 'dnsmasq', 'openssl') };
const CURL = 'curl --disable --silent --show-error --fail';
/** The same bytes as the server's. */
const NOISE = `openssl enc -aes-128-ctr -K ${'0'.repeat(32)} -iv ${'0'.repeat(32)} -in /dev/zero 2>/dev/null`;

async function hashSent({ web }, length) {
  return (await web.says(`^sent ${length} (\\w{64})`))[1];
}

inModes(
  t,
  ALL_MODES,
  'a long download and upload keep their SHA-256',
  async (t, mode) => {
    const length = mode === PORTABLE ? 50_000_000 : 2 ** 30;
    const world = await World.create(t);
    const guest = await Guest.start(t, world.host, mode);
    const shell = (line) => guest.output(['sh', '-c', line]);
    const downloaded = await shell(`${CURL} -4 http://web.test/noise/${length} | openssl dgst -sha256 -r`);
    const hash = await hashSent(world, length);
    t.equal(downloaded.split(' ')[0], hash, `${length} bytes down`);
    t.equal(await shell(`${NOISE} | head -c ${length} | ${CURL} -6 -T - http://web.test/sha256`), hash, 'and up');
  },
  options,
);

inModes(
  t,
  ALL_MODES,
  'a long download at MTU 65520 to a slow reader never stalls',
  async (t, mode) => {
    const length = 40_000_000;
    const world = await World.create(t);
    const guest = await Guest.start(t, world.host, mode, { nic: ['--mtu', 65520] });
    t.match(await guest.output(['ip', 'link', 'show', mode.nic]), 'mtu 65520');
    const [hash] = await guest.lines(peer('read-slowly', `http://${OUTSIDE.v4}/noise/${length}`));
    t.equal(hash, await hashSent(world, length));
  },
  options,
);
