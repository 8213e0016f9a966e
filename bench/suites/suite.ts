/** A suite is one section of the report: subjects that do the same job, the rows that they run, and the targets. */
import type { Route } from '../route.js';
import type { Row } from '../rows.js';
import type { Subject } from '../subjects/subject.js';
import type { Target } from '../targets.js';
import type { Trial } from '../trials/trial.js';

/** `Offer` is what each subject gives to the rows' loads. */
export interface Suite<Offer = Route> {
  /** As typed after `--suites`. */
  readonly name: string;
  readonly title: string;
  /** What a reader has to know before the figures. */
  readonly description: string;
  /** In the order of the report's columns. */
  readonly subjects: readonly Subject<Offer>[];
  readonly rows: readonly Row<Offer>[];
  /** Only where the subjects offer a route. */
  readonly trials?: readonly Trial[] | undefined;
  /** Whether the subjects are also watched with no traffic. */
  readonly idle: boolean;
  readonly targets: readonly Target[];
}

/** Whether a suite that has lost some subjects or rows still measures anything. */
export function hasWork({ subjects, rows, trials = [], idle }: Suite<unknown>): boolean {
  return subjects.length > 0 && (rows.length + trials.length > 0 || idle);
}
