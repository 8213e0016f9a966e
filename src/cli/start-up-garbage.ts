/**
 * Binding thousands of ports makes V8 enlarge its heap, and an idle process may then go minutes without a collection.
 */

/** An ordinary start stays below this, and is spared the 50 ms. */
const LARGE_HEAP_BYTES = 16 * 1024 * 1024;

/** A session within the process opens no port. It is Node's one way to ask for a collection without a flag. */
export async function dropStartUpGarbage(): Promise<void> {
  if (process.memoryUsage().heapTotal < LARGE_HEAP_BYTES || !process.features.inspector) return;
  const session = new (await import('node:inspector')).Session();
  session.connect();
  session.post('HeapProfiler.collectGarbage', () => setImmediate(() => session.disconnect()));
}
