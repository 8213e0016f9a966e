/** For a step that may fail for reasons that make no difference: its result, or undefined. */
export function attempt<T>(step: () => T): T | undefined {
  try {
    return step();
  } catch {
    return undefined;
  }
}
