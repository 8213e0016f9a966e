/**
 * The text of a file as editors really save it: UTF-8 or UTF-16, with or without a byte order mark, and any line ends.
 */
export function decodeText(bytes: Buffer): string {
  // Without a mark, UTF-16 shows in the zero half of a first character that is ASCII.
  const isBigEndian = bytes[0] === 0xfe || (bytes[0] === 0 && bytes.length > 1);
  const isUtf16 = isBigEndian || bytes[0] === 0xff || bytes[1] === 0;
  const pairs = isUtf16 ? Buffer.from(bytes.subarray(0, bytes.length & ~1)) : undefined;
  const text = pairs ? (isBigEndian ? pairs.swap16() : pairs).toString('utf16le') : bytes.toString('utf8');
  return text.replace(/^\ufeff/, '').replace(/\r\n?/g, '\n');
}
