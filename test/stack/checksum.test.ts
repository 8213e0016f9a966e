import fc from 'fast-check';
import t from 'tap';
import { foldSum, sumBytes } from '../../src/stack/wire/checksum.js';
import { noise } from '../support/noise.js';
import { holds } from '../support/property.js';
import { checksum } from './packets.js';

t.test('the checksum is that of the plain algorithm, at any length and alignment, and with the largest sums', (t) => {
  const sources = [noise(65_600, 1).subarray(1), Buffer.alloc(65_600, 0xff), Buffer.alloc(65_600)];
  const length = fc.oneof(fc.nat(300), fc.integer({ min: 65_500, max: 65_535 }));
  const agrees = (bytes, start, count) =>
    (foldSum(sumBytes(bytes, start, start + count)) ^ 0xffff) === checksum(bytes.subarray(start, start + count));
  return holds(t, fc.property(fc.constantFrom(...sources), fc.nat(17), length, agrees), 600);
});
