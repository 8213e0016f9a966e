import fc from 'fast-check';
import ipaddr from 'ipaddr.js';
import t from 'tap';
import { BlockTable } from '../../src/policy/block-table.js';
import { holds } from '../support/property.js';

/** Few different bytes, so that blocks overlap and addresses fall into them. */
const bytesOf = (length) => fc.array(fc.constantFrom(1, 0x80, 0x81), { minLength: length, maxLength: length });
const address = fc.oneof(bytesOf(4), bytesOf(16)).map((bytes) => ipaddr.fromByteArray(bytes));
const block = fc.tuple(address, fc.nat(128)).map(([ip, bits]) => [ip, bits % (ip.toByteArray().length * 8 + 1)]);

t.test('it finds the blocks that a search of them all does', (t) =>
  holds(
    t,
    fc.property(fc.array(block, { minLength: 1, maxLength: 40 }), address, (blocks, stranger) => {
      const table = new BlockTable();
      for (const [index, [ip, prefixLength]] of blocks.entries()) table.add({ address: `${ip}`, prefixLength }, index);
      return [stranger, blocks[0][0]].every((asked) => {
        const wanted = blocks.flatMap(([ip, bits], i) =>
          ip.kind() === asked.kind() && asked.match(ip, bits) ? i : [],
        );
        return `${table.find(`${asked}`).sort((a, b) => a - b)}` === `${wanted}`;
      });
    }),
    500,
  ),
);

t.test('an IPv4-mapped address is in the IPv4 blocks', async (t) => {
  const table = new BlockTable();
  table.add({ address: '127.0.0.0', prefixLength: 8 }, 'loopback');
  t.same(table.find('::ffff:127.0.0.1'), ['loopback']);
});
