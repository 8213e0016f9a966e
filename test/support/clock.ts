/** Timers that run only when the test lets time pass. */
export class FakeTimers {
  running = new Set();
  #now = 0;

  every(intervalMs, callback) {
    const timer = { intervalMs, callback, dueMs: this.#now + intervalMs };
    this.running.add(timer);
    return () => this.running.delete(timer);
  }

  advance(ms) {
    const end = this.#now + ms;
    for (;;) {
      const [next] = [...this.running].sort((a, b) => a.dueMs - b.dueMs);
      if (!next || next.dueMs > end) break;
      this.#now = next.dueMs;
      next.dueMs += next.intervalMs;
      next.callback();
    }
    this.#now = end;
  }
}
