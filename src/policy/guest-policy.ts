/**
 * What a guest may dial on the host: nothing but the very destinations of the reverse forwards.
 *
 * The match is exact. A reverse forward to port 5432 with no address does not allow 127.0.0.1:5432, and our agent
 * never asks for that, since it dials what the host has told it to.
 */
import type { Destination } from '../base/destination.js';
import { PortmuxError } from '../base/errors.js';
import type { Dialer } from '../flow/dialer.js';
import { FailedConnection } from '../io/connection.js';

function keyOf(destination: Destination, offset: number): string {
  if (destination.protocol === 'unix') return `unix ${destination.path}`;
  return `${destination.protocol} ${destination.address ?? ''} ${destination.port + offset}`;
}

export class GuestPolicy {
  /** How many grants cover each destination. */
  private readonly grants = new Map<string, number>();

  /** Allows `count` ports in a row. Returns the function that takes that back, to be called once. */
  allow(first: Destination, count: number): () => void {
    const change = (step: number): void => {
      for (let i = 0; i < count; i++) {
        const key = keyOf(first, i);
        const total = (this.grants.get(key) ?? 0) + step;
        if (total > 0) this.grants.set(key, total);
        else this.grants.delete(key);
      }
    };
    change(1);
    return () => change(-1);
  }

  guard(dialer: Dialer): Dialer {
    return {
      dial: (destination) =>
        this.grants.has(keyOf(destination, 0))
          ? dialer.dial(destination)
          : new FailedConnection(new PortmuxError('NOT_ALLOWED', 'refused, since no reverse forward allows it')),
    };
  }
}
