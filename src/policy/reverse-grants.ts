/**
 * What the reverse forwards let a guest dial on the host: their very destinations.
 *
 * The match is exact. A reverse forward to port 5432 with no address does not allow 127.0.0.1:5432, and our agent
 * never asks for that, since it dials what the host has told it to.
 */
import type { Destination } from '../base/destination.js';

function keyOf(destination: Destination, offset: number): string {
  if (destination.protocol === 'unix') return `unix ${destination.path}`;
  return `${destination.protocol} ${destination.address ?? ''} ${destination.port + offset}`;
}

export class ReverseGrants {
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

  allows(destination: Destination): boolean {
    return this.grants.size > 0 && this.grants.has(keyOf(destination, 0));
  }
}
