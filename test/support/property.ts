import fc from 'fast-check';

/** The same cases in every run. Set FC_SEED and FC_SCALE to look further. */
export async function holds(t, property, numRuns) {
  const seed = Number(process.env.FC_SEED ?? 1);
  const details = await fc.check(property, { seed, numRuns: numRuns * Number(process.env.FC_SCALE ?? 1) });
  t.notOk(details.failed, `holds in ${details.numRuns} cases`, {
    counterexample: fc.stringify(details.counterexample),
    cause: details.errorInstance?.stack,
  });
}
