// What the stack does when it is told that the guest may be another than before.
import t from 'tap';
import { MIN_RTO_MS } from '../../src/stack/tcp/round-trip.js';
import { arpReply, GUEST_MAC, ip, V4 } from './packets.js';
import { Rig } from './rig.js';

t.test('a dial that has backed off is repeated soon, to the new MAC address', async (t) => {
  const rig = new Rig();
  rig.receive(arpReply(GUEST_MAC));
  rig.adopt(rig.stack.dial({ protocol: 'tcp', port: 80 }));
  rig.advance(8000);
  rig.take();

  rig.stack.recheckGuest();
  rig.advance(MIN_RTO_MS);
  t.match(rig.take(), [{ toMac: 'ffffffffffff', arp: Buffer }]);
  rig.receive(arpReply('525400abcdef'));
  t.match(rig.take(), [{ toMac: '525400abcdef', flags: 'S' }]);
});

t.test('a dial to an address behind the guest goes through the guest', async (t) => {
  const rig = new Rig();
  rig.adopt(rig.stack.dial({ protocol: 'tcp', address: '172.17.0.2', port: 80 }));
  const [{ arp }] = rig.take();
  t.strictSame(arp.subarray(24, 28), ip(V4.guest));
  rig.receive(arpReply(GUEST_MAC));
  t.match(rig.take(), [{ toMac: GUEST_MAC, flags: 'S' }]);
});
