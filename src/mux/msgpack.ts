/**
 * Plain msgpack maps, written with none of msgpackr's own extensions, so that any implementation can read them.
 */
// This entry point leaves out the native add-on, which gains nothing on messages so small.
import { Packr } from 'msgpackr/pack';
import { LIMITS } from '../base/limits.js';
import { type Fields, isFields } from '../base/untrusted.js';

const codec = new Packr({
  useRecords: false,
  mapsAsObjects: true,
  variableMapSize: true,
  structuredClone: false,
  int64AsType: 'number',
});

/** A key whose value is undefined is left out. */
export function encodeMap(fields: object): Buffer {
  return codec.pack(JSON.parse(JSON.stringify(fields)));
}

/** Undefined if the bytes are anything but one map of a modest size. */
export function decodeMap(bytes: Buffer): Fields | undefined {
  if (bytes.length > LIMITS.messageBytes) return undefined;
  try {
    // The bytes are lent, and msgpackr would return views of them.
    const value: unknown = codec.unpack(Buffer.from(bytes));
    return isFields(value) ? value : undefined;
  } catch {
    return undefined;
  }
}
