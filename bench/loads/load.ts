/** A load is a client and its server; this is what each provides, and the one rule for what counts as a stall. */
import type { Route } from '../route.js';
import { type Command, capture, type Output, TimeoutError } from '../system/child.js';
import type { Testbed } from '../testbed.js';

/** Both tools report their progress in slices of this length. */
export const SLICE_SECONDS = 0.1;
/** A run has stalled if nothing moved in this share of its slices. */
const STALLED_SHARE = 0.25;
/** How long a client may overrun before it is taken to hang. */
const GRACE_SECONDS = 10;

export interface Load<Offer = Route> {
  readonly unit: Unit;
  readonly defaultSeconds: number;
  /** Of the one run that does not count. */
  readonly warmUpSeconds: number;
  missing(): string[];
  versions(): Promise<string[]>;
  /** Sets up what lasts from run to run. The testbed owns the processes. */
  prepare(testbed: Testbed, offer: Offer): Promise<Runner>;
}

/** Runs the load once. It throws, a StallError if that is the cause, rather than give a figure that misleads. */
export type Runner = (seconds: number) => Promise<Work>;

export interface Work {
  /** In the unit's `rate`. */
  readonly rate: number;
  /** How much was done: bytes, requests or connections. */
  readonly count: number;
}

export interface Unit {
  readonly rate: string;
  /** Set where the figure is a time. */
  readonly lowerIsFaster?: boolean;
  /** `scale` turns CPU seconds for each thing counted into the unit. Absent if no process outlasts a run. */
  readonly cpuCost?: { readonly name: string; readonly scale: number };
}

export class StallError extends Error {}

export async function runClient(route: Route, command: Command, seconds: number): Promise<Output> {
  try {
    return await capture(route.client.asOrdinaryUser(command), (seconds + GRACE_SECONDS) * 1000);
  } catch (error) {
    throw error instanceof TimeoutError ? new StallError(error.message) : error;
  }
}

export function assertProgress(stillSeconds: number, seconds: number): void {
  if (stillSeconds >= seconds * STALLED_SHARE) {
    throw new StallError(`nothing moved for ${stillSeconds.toFixed(1)} s of ${seconds} s`);
  }
}
