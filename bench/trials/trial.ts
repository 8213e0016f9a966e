/** A trial starts a subject afresh for each round, since it looks at memory, and takes several figures at once. */
import type { End, SubjectLabel } from '../results.js';
import type { Deployment, Subject } from '../subjects/subject.js';
import { residentBytes } from '../system/process-tree.js';
import type { Conditions, Testbed } from '../testbed.js';

export interface Gauge {
  readonly title: string;
  readonly unit: string;
  readonly higherIsBetter?: boolean;
}

export interface Trial<Key extends string = string> {
  /** As typed after `--rows`. */
  readonly name: string;
  readonly title: string;
  readonly conditions: Conditions;
  readonly subjects: readonly SubjectLabel[];
  readonly gauges: Readonly<Record<Key, Gauge>>;
  run(testbed: Testbed, subject: Subject): Promise<Record<Key, number>>;
}

/** A gauge as a row of the report. */
export function gaugeRow<Key extends string>(trial: Trial<Key>, key: Key): { name: string; title: string } {
  return { name: `${trial.name}/${key}`, title: `${trial.title}: ${trial.gauges[key].title}` };
}

export function pidsOf(deployment: Deployment<unknown>, ...ends: End[]): number[] {
  return ends.flatMap((end) => (end === 'host' ? deployment.hostEnd : deployment.guestEnd)).map(({ pid }) => pid);
}

/** Gives a function that tells by how many bytes an end's resident memory has grown since now. */
export function watchGrowth(deployment: Deployment<unknown>): (end: End) => number {
  const resident = (end: End): number => residentBytes(pidsOf(deployment, end));
  const before = { host: resident('host'), guest: resident('guest') };
  return (end) => resident(end) - before[end];
}
