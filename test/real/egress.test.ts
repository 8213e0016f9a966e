// The rules for what a guest may reach, with a resolver and servers on machines of the test's own.
import t from 'tap';
import { failsWith } from '../support/commands.js';
import { AGENT, Guest, RUN } from '../support/guest.js';
import { Machine } from '../support/namespaces.js';
import { curl, startDnsmasq } from '../support/servers.js';
import { HOST, lackingWorld, OUTSIDE, peer, portmuxRun, startPeer, World } from '../support/world.js';

const OTHER = '198.51.100.3';
const CDN = '198.51.100.4';
const SECOND_OWN = '198.51.100.11';
const REFUSED = 'ECONNREFUSED';
const UNKNOWN = 'ENOTFOUND';

const RECORDS = [
  `--host-record=web.test,${OUTSIDE.v4},${OUTSIDE.v6}`,
  `--host-record=other.test,bad.shop.test,${OTHER}`,
  `--host-record=cdn.test,${CDN}`,
  '--cname=www.shop.test,cdn.test',
  '--host-record=loop.test,127.0.0.1,::1',
  '--host-record=gate.test,10.0.2.2,fd00::2',
];

/** `outcomes` has, for each place in its order, `open` or the code of the error. */
async function dials(t, guest, outcomes) {
  const places = Object.keys(outcomes);
  const lines = await guest.lines(peer('dial', ...places));
  t.same(Object.fromEntries(places.map((place, i) => [place, lines[i]])), outcomes);
}

const echoes = async (guest, address, port) => (await guest.lines(peer('datagrams', address, port, 5)))[0] === '5';
const pings = async (guest, address) => (await guest.run(['ping', '-n', '-c1', '-W30', address])).code === 0;

t.test('with a host and an outside', { skip: lackingWorld('curl', 'dnsmasq', 'ping') }, async (t) => {
  const world = await World.unplugged(t);
  const { host, outside } = world;
  const addresses = [OUTSIDE.v4, OTHER, CDN, OUTSIDE.v6];
  const onLink = (all) => all.map((address) => `${address}/${address.includes(':') ? 64 : 24}`);
  await Machine.join([host, onLink([HOST.v4, SECOND_OWN, HOST.v6])], [outside, onLink(addresses)]);
  host.writeEtc('resolv.conf', `nameserver ${OUTSIDE.v4}\n`);
  const [resolver] = await Promise.all([
    startDnsmasq(outside, [...RECORDS, '--log-queries'], { address: OUTSIDE.v4 }),
    startPeer(outside, 'outside 443', 443, ...addresses),
    startPeer(outside, 'outside 80', 80, ...addresses),
    startPeer(host, 'the host', 443, '127.0.0.1', '::1'),
    world.allowPing(),
  ]);

  let marks = 0;
  /** The names that the resolver was asked for since the last call. A question of the host's own marks the end. */
  async function namesAsked() {
    await host.run(peer('dial', `mark${++marks}.test:1`));
    await resolver.says(`query.* mark${marks}\\.test`);
    const since = resolver.stderr.split(`mark${marks - 1}.test`).at(-1);
    const names = [...since.matchAll(/query\[\w+\] (\S+)/g)].map(([, name]) => name);
    return [...new Set(names)].filter((name) => !name.startsWith('mark')).sort();
  }

  for (const mode of [RUN, AGENT]) {
    await t.test(`--allow NAME:443 admits that and nothing else (${mode.title})`, async (t) => {
      const policy = ['web.test:443', 'loop.test:443', 'gate.test:443'].flatMap((rule) => ['--allow', rule]);
      const guest = await Guest.start(t, host, mode, { policy });
      await guest.machine?.namespace.setSysctl('net.ipv4.ping_group_range', '0 2147483647');
      await dials(t, guest, { [`${OUTSIDE.v4}:443`]: REFUSED });
      for (const family of ['-4', '-6'])
        t.equal(await guest.output(curl(family, 'http://web.test:443/')), 'outside 443');
      await dials(t, guest, {
        'other.test:443': UNKNOWN,
        'secret.web.test:443': UNKNOWN,
        [`${OTHER}:443`]: REFUSED,
        'web.test:80': REFUSED,
        [`${OUTSIDE.v4}:53`]: REFUSED,
        'loop.test:443': REFUSED,
        'gate.test:443': REFUSED,
      });
      t.notOk(await echoes(guest, OUTSIDE.v4, 443), 'UDP');
      t.notOk(await pings(guest, OUTSIDE.v4), 'ping');
      await guest.dialer.says('\\(ping\\): refused, since no --allow admits web.test');
      t.same(await namesAsked(), ['gate.test', 'loop.test', 'web.test']);
    });
  }

  await t.test('networks, names with "*." and aliases are allowed, and --deny wins', async (t) => {
    const allow = ['198.51.100.2/31', '*.shop.test:80,443/udp'].flatMap((rule) => ['--allow', rule]);
    const deny = [`${OTHER}:80`, 'bad.shop.test', 'www.shop.test:8000-8010'].flatMap((rule) => ['--deny', rule]);
    const guest = await Guest.start(t, host, RUN, { policy: [...allow, ...deny] });
    t.equal(await guest.output(curl('http://www.shop.test/')), 'outside 80');
    await dials(t, guest, {
      [`${OUTSIDE.v4}:80`]: 'open',
      [`${OTHER}:443`]: 'open',
      [`${OTHER}:80`]: REFUSED,
      [`[${OUTSIDE.v6}]:80`]: REFUSED,
      'www.shop.test:443': REFUSED,
      'shop.test:80': UNKNOWN,
      'cdn.test:80': UNKNOWN,
      'bad.shop.test:443': UNKNOWN,
    });
    t.same([await echoes(guest, CDN, 443), await echoes(guest, CDN, 80)], [true, false]);
    t.same([await pings(guest, OUTSIDE.v4), await pings(guest, CDN)], [true, false]);
    t.same(await namesAsked(), ['www.shop.test']);

    await guest.output(peer('dial', ...Array(3).fill('www.shop.test:8000'), 'www.shop.test:8001'));
    await guest.dialer.says(':8001: refused.*\\n');
    t.same(
      guest.warnings().flatMap(({ code, msg }) => (msg.includes(':8000: ') ? [[code, msg]] : [])),
      [['NOT_ALLOWED', `cannot reach ${CDN}:8000: refused, since --deny www.shop.test:8000-8010 denies www.shop.test`]],
      'three tries are logged once, with the rule and the name',
    );
  });

  await t.test('--deny alone leaves the rest open, and --add-host fixes names', async (t) => {
    const names = [`web.test:${CDN}`, 'api:host-gateway', `six=${OUTSIDE.v6}`].flatMap((name) => ['--add-host', name]);
    const guest = await Guest.start(t, host, RUN, { policy: ['--deny', 'other.test', '--allow-host', 443, ...names] });
    await dials(t, guest, { 'other.test:80': UNKNOWN, 'cdn.test:80': 'open', 'six:80': 'open', 'api:80': REFUSED });
    t.equal(await guest.output(curl('-o/dev/null', '-w%{remote_ip}', 'http://web.test/')), CDN);
    t.equal(await guest.output(curl('http://api:443/')), 'the host');
    t.notOk((await namesAsked()).some((name) => ['other.test', 'web.test'].includes(name)));
  });

  await t.test('--offline closes the outside and DNS, but neither forwards nor --allow-host', async (t) => {
    const policy = ['--offline', '--allow-host', 443, '-p', '8080:8080', '-T', '4443:443'];
    const guest = await Guest.start(t, host, RUN, { policy });
    await dials(t, guest, { 'web.test:80': UNKNOWN, [`${OUTSIDE.v4}:80`]: REFUSED, [`[${OUTSIDE.v6}]:80`]: REFUSED });
    t.same([await echoes(guest, OUTSIDE.v4, 80), await pings(guest, OUTSIDE.v4)], [false, false]);
    await guest.dialer.says('refused.*--offline');
    t.same(await namesAsked(), []);
    for (const place of ['host.docker.internal:443', '127.0.0.1:4443']) {
      t.equal(await guest.output(curl(`http://${place}/`)), 'the host');
    }
    await guest.serve(peer('serve', 'the guest', 8080, '127.0.0.1'));
    t.equal(await host.output(curl('http://127.0.0.1:8080/')), 'the guest');
  });

  await t.test('--outbound-address is the source of flows and look-ups, and closes the other family', async (t) => {
    const guest = await Guest.start(t, host, RUN, { policy: ['--outbound-address', SECOND_OWN] });
    t.equal(await guest.output(curl('http://cdn.test/client')), SECOND_OWN);
    await resolver.says(`cdn.test from ${SECOND_OWN}`);
    t.ok(await echoes(guest, CDN, 80));
    t.ok(await pings(guest, CDN));
    t.match(await guest.lines(peer('dial', `[${OUTSIDE.v6}]:80`)), [/UNREACH/]);
    const foreign = await host.run(portmuxRun(['--outbound-address', OTHER], 'true'));
    failsWith(t, foreign, { exit: 125, code: 'ADDRESS_UNAVAILABLE', cause: OTHER });
  });

  await t.test('--outbound-interface chooses between two links to the same addresses', async (t) => {
    const twin = await Machine.create(t, { lowPorts: true });
    await Machine.join([host, ['198.51.100.21/24']], [twin, [`${CDN}/24`]]);
    for (const link of ['all', 'eth1']) await host.namespace.setSysctl(`net.ipv4.conf.${link}.rp_filter`, '0');
    await startPeer(twin, 'the twin', 80, CDN);
    const fetchBy = (link) => host.run(portmuxRun(['--outbound-interface', link], ...curl(`http://${CDN}/`)));
    const [first, second, absent] = await Promise.all(['eth0', 'eth1', 'eth7'].map(fetchBy));
    t.same([first.stdout, second.stdout], ['outside 80', 'the twin']);
    failsWith(t, absent, { exit: 125, code: 'BAD_OPTION', cause: /no interface eth7/, remedy: /eth1/ });
  });
});
