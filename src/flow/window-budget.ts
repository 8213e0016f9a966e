import { LIMITS } from '../base/limits.js';

/** What all receive windows of a channel, or of a stack, may take beyond their first size. */
export class WindowBudget {
  freeBytes: number = LIMITS.windowBudgetBytes;

  /** No one step gets more than an eighth of what is left, so a latecomer always finds something. */
  take(bytes: number): boolean {
    if (bytes * 8 > this.freeBytes) return false;
    this.freeBytes -= bytes;
    return true;
  }
}
