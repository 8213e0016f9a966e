/**
 * Time as an argument, so that a test can let hours pass.
 */
export interface Timers {
  /** Calls back again and again, without keeping the process alive. Returns the function that stops it. */
  every(intervalMs: number, callback: () => void): () => void;
}

export const systemTimers: Timers = {
  every(intervalMs, callback) {
    const timer = setInterval(callback, intervalMs).unref();
    return () => clearInterval(timer);
  },
};
