import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { followFile, parseHosts, parseResolvConf } from '../../src/dns/system-files.js';
import { tempFolder } from '../support/programs.js';

t.test('resolv.conf is read as libc reads it', async (t) => {
  const lines = [
    '# nameserver 192.0.2.9',
    '; nameserver 192.0.2.9',
    'nameserver\t192.0.2.1   # the first',
    'nameserver dns.test',
    'nameserver',
    'nameserver 2001:DB8:0::53',
    'nameserver fe80::1%eth0',
    'domain old.test',
    'search corp.test. . lab.test',
    'options ndots:2',
    'options edns0',
  ];
  t.same(parseResolvConf(lines.join('\n')), {
    servers: ['192.0.2.1', '2001:db8::53', 'fe80::1%eth0'].map((address) => ({ address, port: 53 })),
    search: ['corp.test', 'lab.test'],
    options: ['ndots:2', 'edns0'],
  });
});

t.test('a name of the hosts file may have many addresses, and an address many names', async (t) => {
  const lines = ['192.0.2.1\tDb.test db # old', '192.0.2.2 db.test.', '192.0.2.1 db', 'nonsense a', 'fe80::1%lo0 b'];
  const { addresses, names } = parseHosts(lines.join('\n'));
  t.same(Object.fromEntries(addresses), { 'db.test': ['192.0.2.1', '192.0.2.2'], db: ['192.0.2.1'] });
  t.same(Object.fromEntries(names), { '192.0.2.1': 'Db.test', '192.0.2.2': 'db.test' });
});

t.test('a file is followed as it appears, is saved by any editor, and goes', async (t) => {
  const path = join(tempFolder(t), 'hosts');
  const hosts = followFile(path, parseHosts);
  const address = () => hosts().addresses.get('db')?.[0];
  t.equal(address(), undefined);
  const forms = [
    (line) => `${line}\n`,
    (line) => `\ufeff${line}\r\n`,
    (line) => Buffer.from(`\ufeff${line}\r\n`, 'utf16le'),
    (line) => Buffer.from(`# caf\xe9\r${line}`, 'latin1'),
  ];
  for (const [index, form] of forms.entries()) {
    writeFileSync(`${path}.new`, form(`192.0.2.${index} db`));
    renameSync(`${path}.new`, path);
    t.equal(address(), `192.0.2.${index}`);
  }
  rmSync(path);
  t.equal(address(), undefined);
});
