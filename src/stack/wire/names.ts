/** What one DHCP option holds, and a bound on a router advertisement's size too. */
const MAX_LIST_BYTES = 255;

/** Domain names as uncompressed labels (RFC 1035 §3.1). The list ends before the first that does not fit. */
export function encodeNames(names: readonly string[]): Buffer {
  let list = Buffer.alloc(0);
  for (const name of names) {
    const labels = [...name.split('.'), ''].map((label) => Buffer.from([label.length, ...Buffer.from(label)]));
    const longer = Buffer.concat([list, ...labels]);
    if (longer.length > MAX_LIST_BYTES) break;
    list = longer;
  }
  return list;
}
