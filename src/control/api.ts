/**
 * What the control socket serves. These shapes are the JSON of the `/v1/` routes, and the library's results too.
 */
import type { AbortOptions } from '../base/abort.js';
import type { ErrorFields } from '../base/errors.js';
import type { ForwardSpec } from '../forward/endpoint.js';
import type { MuxDump } from '../mux/dump.js';

export interface ForwardInfo {
  /** With the real port, once there is one. */
  from: string;
  to: string;
  /**
   * `active`: it listens. `waiting`: it does not listen yet, or is a reverse forward whose agent is away. `failed`: the
   * guest could not open it again, and keeps trying.
   */
  state: 'active' | 'waiting' | 'failed';
  /** Whether it goes when the program that asked for it does. */
  held: boolean;
  /** Why it has failed. */
  error?: ErrorFields;
}

export interface PeerInfo {
  implementation: 'portmux' | 'vpnkit';
  name?: string;
  version?: string;
  /** The extensions of the protocol that are in use. */
  features: string[];
  /** How long flows outlive a break of the channel. 0 if they do not. */
  resumeSeconds: number;
}

export interface Status {
  /** Later versions may add roles. */
  role: 'host' | 'agent' | 'run';
  version: string;
  pid: number;
  /** The back end in use. */
  io: 'linux' | 'portable';
  /** How the channel is made, for people to read. */
  channel: string;
  connected: boolean;
  /** Also there while a broken channel waits to be resumed. */
  peer?: PeerInfo;
  forwards: number;
  flows: { open: number; total: number; bytesToServers: number; bytesToClients: number };
  /** How many of the guest's packets were malformed, by what was wrong with them, such as `tcp` or `checksum`. */
  dropped: Partial<Record<string, number>>;
}

/** @internal */
export interface ExposeRequest extends AbortOptions {
  wait?: boolean | undefined;
  held?: boolean | undefined;
  /** vpnkit's clients attach one, and expect it back in the list. */
  annotation?: string | undefined;
}

/** @internal */
export interface ForwardEntry {
  readonly spec: ForwardSpec;
  readonly annotation?: string | undefined;
  info(): ForwardInfo;
}

/** @internal */
export interface ExposedForward extends ForwardEntry {
  /** Resolves when its port is free again. */
  readonly removed: Promise<void>;
  remove(): Promise<void>;
}

/** @internal */
export interface Controlled {
  status(): Status;
  dump(): MuxDump;
  readonly forwards: {
    list(): ForwardEntry[];
    expose(spec: ForwardSpec, request: ExposeRequest): Promise<ExposedForward>;
    /** Resolves with what it has removed. */
    unexpose(from: ForwardSpec['from']): Promise<ForwardInfo>;
  };
}
