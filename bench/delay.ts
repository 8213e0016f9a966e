/** A long link under a subject's channel, where the row asks for one. */
import type { Place } from './route.js';
import type { Namespace } from './system/namespace.js';
import { ownProgram } from './system/own-programs.js';
import type { Testbed } from './testbed.js';

/** Gives what to dial in order to reach a server in that namespace, over the row's round trip. */
export async function overRoundTrip(testbed: Testbed, namespace: Namespace, server: Place): Promise<Place> {
  const { roundTripMs } = testbed.conditions;
  if (roundTripMs === 0) return server;
  const { address, port } = server;
  const relay = ownProgram(testbed.workspace, 'delay-relay', address, port + 1, address, port, roundTripMs / 2);
  testbed.start(namespace, relay);
  await testbed.waitForPort(namespace, port + 1);
  return { address, port: port + 1 };
}
