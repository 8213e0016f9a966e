/**
 * Docker's `-p`: `[[ADDRESS:]HOST_PORTS:]GUEST_PORTS[/PROTOCOL]`. Unlike Docker's, it listens on loopback by default.
 */
import { explainingFaults, parseAddress, parsePorts, splitLast, splitProtocol } from '../base/spelling.js';
import { checkSpec, type ForwardSpec } from './endpoint.js';

function parseParts(text: string): ForwardSpec[] {
  const [places, protocol = 'tcp'] = splitProtocol(text);
  const [hostPart, guestPorts] = splitLast(places);
  const [addressText, hostPorts] = splitLast(hostPart);
  const address = parseAddress(addressText);
  const guest = parsePorts(guestPorts);
  const spec = (host: { port: number; count: number }, port: number, count: number): ForwardSpec =>
    checkSpec({
      from: { side: 'host', first: { protocol, address, port: host.port }, count: host.count },
      to: { side: 'guest', first: { protocol, port }, count },
    });
  if (hostPorts !== '') return [spec(parsePorts(hostPorts), guest.port, guest.count)];
  // With no host port, each guest port gets any free one.
  return Array.from({ length: guest.count }, (_, i) => spec({ port: 0, count: 1 }, guest.port + i, 1));
}

export function parsePublish(text: string): ForwardSpec[] {
  const hint = 'Write it like -p 8080:80, -p 127.0.0.1:8080:80, -p 5353:53/udp or -p 8000-8010:9000-9010.';
  return explainingFaults(`bad -p "${text}"`, hint, () => parseParts(text));
}
