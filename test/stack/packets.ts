// Builds and reads packets for the stack's tests. It shares no code with the stack, so that neither can hide a fault.
import ipaddr from 'ipaddr.js';

export const GUEST_MAC = '525400123456';
export const GATEWAY_MAC = '02700a000202';
export const FAMILIES = [
  { name: 'IPv4', v6: false, guest: '10.0.2.15', gateway: '10.0.2.2', dns: '10.0.2.3', remote: '198.51.100.7' },
  { name: 'IPv6', v6: true, guest: 'fd00::15', gateway: 'fd00::2', dns: 'fd00::3', remote: '2001:db8::7' },
];
export const [V4, V6] = FAMILIES;

export const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
export const u16 = (value) => Buffer.from([value >> 8, value]);
export const u32 = (value) => Buffer.from([value >>> 24, value >> 16, value >> 8, value]);
export const ip = (text) => Buffer.from(ipaddr.parse(text).toByteArray());
export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const text = (bytes) => ipaddr.fromByteArray([...bytes]).toString();

export function checksum(bytes) {
  let sum = 0;
  for (let i = 0; i < bytes.length; i += 2) sum += (bytes[i] << 8) + (bytes[i + 1] ?? 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}

function pseudoHeader(from, to, protocol, length) {
  return protocol === 1 ? [] : join(ip(from), ip(to), u16(protocol), u16(length));
}

const CHECKSUM_AT = { 1: 2, 58: 2, 17: 6, 6: 16 };

export function withChecksum(from, to, protocol, message) {
  const bytes = Buffer.from(message);
  bytes.writeUInt16BE(
    checksum(join(pseudoHeader(from, to, protocol, bytes.length), bytes)) || 0xffff,
    CHECKSUM_AT[protocol],
  );
  return bytes;
}

export function ethernet(type, payload, { fromMac = GUEST_MAC, toMac = GATEWAY_MAC } = {}) {
  return join(hex(toMac), hex(fromMac), u16(type), payload);
}

/** The payload goes as it is. `fragment` is `{ id, offset, more }`. */
export function ipFrame({ from, to, protocol, ttl = 64, fragment, dontFragment, options = [], ...link }, payload) {
  if (from.includes(':')) {
    const extension = fragment
      ? join([protocol, 0], u16(fragment.offset | (fragment.more ? 1 : 0)), u32(fragment.id))
      : [];
    const body = join(extension, payload);
    return ethernet(
      0x86dd,
      join(u32(0x60000000), u16(body.length), [fragment ? 44 : protocol, ttl], ip(from), ip(to), body),
      link,
    );
  }
  const field = (fragment ? (fragment.offset >> 3) | (fragment.more ? 0x2000 : 0) : 0) | (dontFragment ? 0x4000 : 0);
  const length = 20 + options.length;
  const header = join(
    [0x40 + length / 4, 0],
    u16(length + payload.length),
    u16(fragment?.id ?? 1),
    u16(field),
    [ttl, protocol, 0, 0],
    ip(from),
    ip(to),
    options,
  );
  header.writeUInt16BE(checksum(header), 10);
  return ethernet(0x0800, join(header, payload), link);
}

/** Fills in the message's checksum. */
export function packet(fields, message) {
  return ipFrame(fields, withChecksum(fields.from, fields.to, fields.protocol, message));
}

export function udpMessage(fromPort, toPort, payload) {
  return join(u16(fromPort), u16(toPort), u16(8 + Buffer.byteLength(payload)), u16(0), payload);
}

export function udp({ fromPort = 40000, toPort = 9, ...fields }, payload) {
  return packet({ ...fields, protocol: 17 }, udpMessage(fromPort, toPort, payload));
}

export function icmp(fields, type, code, value, body = '') {
  return packet(
    { ...fields, protocol: fields.from.includes(':') ? 58 : 1 },
    join([type, code, 0, 0], u32(value), body),
  );
}

const FLAGS = 'FSRPA';

export function tcpMessage({ fromPort, toPort, seq, ack = 0, flags, window = 0xffff, payload = '', ...more }) {
  const options = join(
    more.mss ? join([2, 4], u16(more.mss)) : [],
    more.shift === undefined ? [] : [1, 3, 3, more.shift],
    more.sackPermitted ? [1, 1, 4, 2] : [],
    more.timestamp === undefined ? [] : join([1, 1, 8, 10], u32(more.timestamp), u32(more.echo ?? 0)),
    more.sacks ? join([1, 1, 5, 2 + more.sacks.length * 8], ...more.sacks.flat().map(u32)) : [],
    more.rawOptions ?? [],
  );
  const bits = [...flags].reduce((all, flag) => all | (1 << FLAGS.indexOf(flag)), 0);
  return join(
    u16(fromPort),
    u16(toPort),
    u32(seq),
    u32(ack),
    [(20 + options.length) << 2, bits],
    u16(window),
    u32(0),
    options,
    payload,
  );
}

function readTcp(bytes) {
  const start = (bytes[12] >> 4) * 4;
  const segment = {
    seq: bytes.readUInt32BE(4),
    ack: bytes.readUInt32BE(8),
    flags: [...FLAGS].filter((_, bit) => bytes[13] & (1 << bit)).join(''),
    window: bytes.readUInt16BE(14),
    payload: bytes.subarray(start),
    sacks: [],
  };
  for (let at = 20; at < start; at += bytes[at] === 1 ? 1 : bytes[at + 1]) {
    if (bytes[at] === 2) segment.mss = bytes.readUInt16BE(at + 2);
    if (bytes[at] === 3) segment.shift = bytes[at + 2];
    if (bytes[at] === 4) segment.sackPermitted = true;
    if (bytes[at] === 8)
      Object.assign(segment, { timestamp: bytes.readUInt32BE(at + 2), echo: bytes.readUInt32BE(at + 6) });
    for (let i = 2; bytes[at] === 5 && i < bytes[at + 1]; i += 8) {
      segment.sacks.push([bytes.readUInt32BE(at + i), bytes.readUInt32BE(at + i + 4)]);
    }
  }
  return segment;
}

export function readIp(bytes) {
  if (bytes[0] >> 4 === 4) {
    const field = bytes.readUInt16BE(6);
    const fragment =
      field & 0x3fff
        ? { id: bytes.readUInt16BE(4), offset: (field & 0x1fff) * 8, more: !!(field & 0x2000) }
        : undefined;
    if (checksum(bytes.subarray(0, 20)) !== 0) throw new Error('a wrong IPv4 checksum');
    const [from, to] = [12, 16].map((at) => text(bytes.subarray(at, at + 4)));
    return {
      from,
      to,
      ttl: bytes[8],
      protocol: bytes[9],
      fragment,
      length: bytes.readUInt16BE(2),
      body: bytes.subarray(20),
    };
  }
  const [from, to] = [8, 24].map((at) => text(bytes.subarray(at, at + 16)));
  const header = { from, to, ttl: bytes[7], length: 40 + bytes.readUInt16BE(4) };
  if (bytes[6] !== 44) return { ...header, protocol: bytes[6], body: bytes.subarray(40) };
  const fragment = { id: bytes.readUInt32BE(44), offset: bytes.readUInt16BE(42) & ~7, more: !!(bytes[43] & 1) };
  return { ...header, protocol: bytes[40], fragment, body: bytes.subarray(48) };
}

/** Throws if the checksum is wrong. */
export function readMessage({ from, to, protocol }, body) {
  if (checksum(join(pseudoHeader(from, to, protocol, body.length), body)) !== 0) throw new Error('a wrong checksum');
  if (protocol === 1 || protocol === 58)
    return { type: body[0], code: body[1], value: body.readUInt32BE(4), payload: body.subarray(8) };
  const ports = { fromPort: body.readUInt16BE(0), toPort: body.readUInt16BE(2) };
  return { ...ports, ...(protocol === 6 ? readTcp(body) : { payload: body.subarray(8) }) };
}

/** All the fields of a frame in one object. Throws if a length or a checksum is wrong. */
export function readFrame(frame) {
  const link = { toMac: frame.toString('hex', 0, 6), fromMac: frame.toString('hex', 6, 12), frame };
  if (frame.readUInt16BE(12) === 0x0806) return { ...link, arp: frame.subarray(14) };
  const header = readIp(frame.subarray(14));
  if (header.length !== frame.length - 14) throw new Error('a wrong IP length');
  return { ...link, ...header, ...(header.fragment ? {} : readMessage(header, header.body)) };
}

export function arpReply(mac) {
  const message = join(hex('0001 0800 06 04 0002'), hex(mac), ip(V4.guest), hex(GATEWAY_MAC), ip(V4.gateway));
  return ethernet(0x0806, message, { fromMac: mac });
}
