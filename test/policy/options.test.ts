import t from 'tap';
import { parsePolicy } from '../../src/policy/options.js';

t.test('--dns takes an address, with or without a port', async (t) => {
  const spellings = {
    '192.0.2.53': ['192.0.2.53', 53],
    '127.0.0.1:5353': ['127.0.0.1', 5353],
    'localhost:5353': ['127.0.0.1', 5353],
    localhost: ['127.0.0.1', 53],
    '2001:DB8:0::53': ['2001:db8::53', 53],
    '[::1]': ['::1', 53],
    '[::1]:5353': ['::1', 5353],
  };
  for (const [text, [address, port]] of Object.entries(spellings)) {
    t.same(parsePolicy({ outbound: true, dns: [text] }).nameServers, [{ address, port }], text);
  }
});

t.test('a bad value is named, with an example of a good one', async (t) => {
  const bad = {
    allowHost: ['', '0', '65536', 'http', '90-80', '80,', '80/sctp', '127.0.0.1:80', '-1'],
    dns: ['', '53', ':53', 'dns.test', '192.0.2', '192.0.2.53:', '192.0.2.53:0', '192.0.2.53:53-54', '[::1]:53/udp'],
  };
  for (const [key, values] of Object.entries(bad)) {
    for (const value of values) {
      const expected = { code: 'BAD_OPTION', message: /^bad --\S+ "/, hint: /^Write it like/ };
      t.throws(() => parsePolicy({ outbound: true, [key]: [value] }), expected, `${key} "${value}"`);
    }
  }
});

t.test('--dns needs --outbound', async (t) => {
  t.throws(() => parsePolicy({ dns: ['192.0.2.53'] }), { code: 'BAD_OPTION', hint: /--outbound/ });
});
