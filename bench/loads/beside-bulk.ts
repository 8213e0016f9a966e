/** Another load, measured while a bulk transfer goes through the same subject. */
import { setTimeout as delay } from 'node:timers/promises';
import { bulk, type Direction, transfer } from './iperf3.js';
import type { Load } from './load.js';

/** The transfer begins this long before the other load, and ends as long after it. */
const MARGIN_SECONDS = 0.5;

export function besideBulk(load: Load, direction: Direction): Load {
  const background = bulk(direction);
  return {
    ...load,
    missing: () => [...load.missing(), ...background.missing()],
    versions: async () => [...(await load.versions()), ...(await background.versions())],
    async prepare(testbed, route) {
      const runner = await load.prepare(testbed, route);
      return async (seconds) => {
        const [work] = await Promise.all([
          delay(MARGIN_SECONDS * 1000).then(() => runner(seconds)),
          transfer(testbed, route, direction, seconds + 2 * MARGIN_SECONDS),
        ]);
        return work;
      };
    },
  };
}
