import t from 'tap';
import { canonicalAddress } from '../../src/base/destination.js';
import { Log } from '../../src/base/log.js';
import { IdleHandler } from '../../src/io/connection.js';
import { parsePolicy } from '../../src/policy/options.js';
import { Outbound } from '../../src/policy/outbound.js';
import { FakeDialer } from '../support/fake-dialer.js';

const PROTOCOLS = ['tcp', 'udp', 'icmp'];

/** Returns what was dialled, and the error if there was one. */
function attempt(options, destination) {
  const sockets = new FakeDialer();
  let error;
  const connection = new Outbound({
    rules: parsePolicy(options),
    sockets,
    wayOut: { flows: sockets, direct: sockets },
    log: new Log(),
  }).dial(destination);
  connection.start(Object.assign(new IdleHandler(), { onClose: (cause) => (error = cause) }));
  connection.close();
  return { dialled: sockets.destinations, error };
}

const to = (protocol, address, port = 80) => ({ protocol, address, port: protocol === 'icmp' ? 0 : port });

function assertRefused(t, options, destination, reason, hint) {
  const { dialled, error } = attempt(options, destination);
  t.match(
    { dials: dialled.length, code: error?.code, reason: error?.message, hint: error?.hint ?? '' },
    { dials: 0, code: 'NOT_ALLOWED', reason, hint: hint ?? /^/ },
    JSON.stringify(destination),
  );
}

t.test('the outside is dialled as it is asked for', async (t) => {
  const edges = ['1.0.0.0', '126.255.255.255', '128.0.0.0', '10.0.1.255', '10.0.3.0', 'fd00:0:0:1::2'];
  for (const address of ['198.51.100.2', '2001:db8::2', '192.168.1.1', ...edges]) {
    for (const protocol of PROTOCOLS) {
      const destination = to(protocol, address);
      t.same(attempt({ outbound: true }, destination), { dialled: [destination], error: undefined });
    }
  }
});

t.test('the closed kinds stay closed in every spelling, whatever --allow-host says', async (t) => {
  const kinds = [
    [/loopback/, ['127.0.0.1', '127.255.255.254', '0.0.0.0', '0.1.2.3', '::', '::1', '0:0:0:0:0:0:0:1']],
    [/loopback/, ['::ffff:127.0.0.1', '::ffff:7f00:2', '::ffff:0.0.0.0', '::127.0.0.1', '::7f00:1']],
    [/metadata service/, ['fd00:ec2::254', 'fd20:ce::254']],
    [/link-local/, ['169.254.0.1', '169.254.255.254', '::ffff:169.254.0.1', 'fe80::1', 'FEBF::1']],
    [/multicast|broadcast/, ['224.0.0.1', '239.255.255.250', 'ff02::1', '255.255.255.255']],
    [/own network/, ['10.0.2.15', '10.0.2.3', '10.0.2.255', 'fd00::15', 'fd00::3', '::ffff:10.0.2.4']],
  ];
  for (const [reason, addresses] of kinds) {
    for (const address of addresses.flatMap((text) => [...new Set([text, canonicalAddress(text)])])) {
      for (const protocol of PROTOCOLS) {
        assertRefused(t, { outbound: true, allowHost: ['1-65535'] }, to(protocol, address), reason);
      }
    }
  }
});

t.test('so do Unix sockets, port 0, and a destination with no address', async (t) => {
  const options = { outbound: true, allowHost: [80] };
  assertRefused(t, options, { protocol: 'unix', path: '/run/example.sock' }, /no reverse forward/);
  assertRefused(t, options, { protocol: 'tcp', port: 80 }, /no reverse forward/);
  assertRefused(t, options, to('tcp', '198.51.100.2', 0), /port 0/);
});

t.test("the gateway stands for the host's loopback on the allowed ports", async (t) => {
  const allowed = { tcp: [5432, 8000, 8010, 22], udp: [5432, 8000, 8010, 53] };
  for (const outbound of [true, false]) {
    const options = { outbound, allowHost: [5432, '8000-8010, 53/udp', '22/tcp'] };
    for (const address of ['10.0.2.2', 'fd00::2']) {
      for (const [protocol, ports] of Object.entries(allowed)) {
        for (const port of [22, 53, 5431, 5432, 7999, 8000, 8010, 8011]) {
          const destination = to(protocol, address, port);
          if (ports.includes(port)) t.same(attempt(options, destination).dialled, [{ protocol, port }]);
          else assertRefused(t, options, destination, /loopback/, `--allow-host ${port}.`);
        }
      }
    }
  }
});

t.test('no hint suggests a port that --allow-host refuses', async (t) => {
  for (const address of ['127.0.0.1', '10.0.2.2']) {
    for (const protocol of PROTOCOLS) {
      t.equal(attempt({ outbound: true }, to(protocol, address, 0)).error.hint, undefined);
    }
  }
});

t.test('without --outbound nothing is dialled, DNS included', async (t) => {
  for (const destination of [to('tcp', '198.51.100.2'), to('icmp', '2001:db8::2'), to('udp', '10.0.2.3', 53)]) {
    assertRefused(t, {}, destination, /no --outbound/, 'start the host with --outbound');
  }
});

t.test('the DNS address is served here', async (t) => {
  for (const address of ['10.0.2.3', 'fd00::3']) {
    for (const protocol of ['tcp', 'udp']) {
      t.same(attempt({ outbound: true }, to(protocol, address, 53)), { dialled: [], error: undefined });
    }
  }
});
