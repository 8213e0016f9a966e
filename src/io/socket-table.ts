/**
 * Linux's own list of listening sockets, from /proc. It shows who listens without connecting to anyone.
 */
import { readdirSync, readFileSync, readlinkSync, realpathSync } from 'node:fs';
import { endianness } from 'node:os';
import { basename } from 'node:path';
import { addressFromBytes, type IpAddress, isIpv6 } from '../base/destination.js';
import { printable } from '../base/untrusted.js';

export interface ListeningSocket {
  readonly address: string;
  readonly port: number;
  readonly inode: string;
}

/** TCP_LISTEN, and TCP_CLOSE, which is the state of an unconnected UDP socket. */
const LISTENING_STATE = { tcp: '0A', udp: '07' } as const;

/** __SO_ACCEPTCON, in the flags of a Unix socket. */
const ACCEPTS_CONNECTIONS = '00010000';

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function parseRow(row: string, state: string): ListeningSocket[] {
  const fields = row.trim().split(/\s+/);
  if (fields[3] !== state) return [];
  const [hexAddress = '', hexPort = ''] = (fields[1] ?? '').split(':');
  const bytes = Buffer.from(hexAddress, 'hex');
  if (endianness() === 'LE') bytes.swap32();
  return [
    { address: addressFromBytes(bytes, 0, bytes.length), port: Number.parseInt(hexPort, 16), inode: fields[9] ?? '' },
  ];
}

/** Undefined where there is no such list. */
export function listeningSockets(protocol: 'tcp' | 'udp'): ListeningSocket[] | undefined {
  const [v4, v6 = ''] = ['', '6'].map((family) =>
    attempt(() => readFileSync(`/proc/net/${protocol}${family}`, 'latin1')),
  );
  return v4 === undefined
    ? undefined
    : `${v4}${v6}`.split('\n').flatMap((row) => parseRow(row, LISTENING_STATE[protocol]));
}

/** Whether a listening Unix socket was bound to this file, by whatever links, and the file is still there. */
export function listensOnPath(path: string): boolean {
  const real = attempt(() => realpathSync(path));
  if (real === undefined) return false;
  const rows = attempt(() => readFileSync('/proc/net/unix', 'utf8'))?.split('\n') ?? [];
  return rows.some((row) => {
    if (row.split(' ')[3] !== ACCEPTS_CONNECTIONS || !row.endsWith(`/${basename(real)}`)) return false;
    const start = row.indexOf(' /');
    return start >= 0 && attempt(() => realpathSync(row.slice(start + 1))) === real;
  });
}

/** Whether the socket would get what is sent to that address. The list does not say whether `::` takes IPv4 too. */
export function serves(socket: ListeningSocket, { address, port }: IpAddress): boolean {
  if (socket.port !== port) return false;
  return socket.address === address || socket.address === '::' || (socket.address === '0.0.0.0' && !isIpv6(address));
}

/** `nginx (pid 412)`, if the process that holds this port is one that we may look at. */
export function describeHolder(wanted: IpAddress): string | undefined {
  const isWildcard = wanted.address === '0.0.0.0' || wanted.address === '::';
  const links = listeningSockets(wanted.protocol)
    ?.filter((socket) => serves(socket, wanted) || (isWildcard && socket.port === wanted.port))
    .map((socket) => `socket:[${socket.inode}]`);
  if (!links?.length) return undefined;
  for (const pid of readdirSync('/proc').filter((name) => /^\d+$/.test(name))) {
    const descriptors = attempt(() => readdirSync(`/proc/${pid}/fd`)) ?? [];
    if (descriptors.some((fd) => links.includes(attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? ''))) {
      const name = attempt(() => readFileSync(`/proc/${pid}/comm`, 'utf8').trim()) ?? 'a process';
      return `${printable(name)} (pid ${pid})`;
    }
  }
  return undefined;
}
