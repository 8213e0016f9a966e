/**
 * The Internet checksum (RFC 1071). Sums stay unfolded until the end; a packet's cannot leave the exact integers.
 */
import type { Address } from './address.js';

/** Adds the bytes as big-endian 16-bit words. Only the last piece of a packet may have an odd length. */
export function sumBytes(bytes: Buffer, start: number, end: number): number {
  let high = 0;
  let low = 0;
  let at = start;
  for (; at + 1 < end; at += 2) {
    high += bytes[at] as number;
    low += bytes[at + 1] as number;
  }
  if (at < end) high += bytes[at] as number;
  return high * 256 + low;
}

export function foldSum(sum: number): number {
  const once = (sum % 0x10000) + Math.floor(sum / 0x10000);
  const twice = (once & 0xffff) + (once >>> 16);
  return (twice & 0xffff) + (twice >>> 16);
}

export function pseudoHeaderSum(source: Address, destination: Address, protocol: number, length: number): number {
  return source.sum + destination.sum + protocol + length;
}

/** The field that makes a packet with this sum valid. Never 0, which in UDP means that there is none. */
export function checksumFor(sum: number): number {
  return foldSum(sum) ^ 0xffff || 0xffff;
}

export function isValidSum(sum: number): boolean {
  return foldSum(sum) === 0xffff;
}
