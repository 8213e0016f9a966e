/** Finds out, before anything is measured, which of the chosen subjects and rows can run on this machine. */
import type { Row } from './rows.js';
import { hasWork, type Suite } from './suites/suite.js';
import { NAMESPACE_PROGRAMS, Namespace } from './system/namespace.js';
import { missingPrograms } from './system/programs.js';
import { CONGESTION_CONTROL_SYSCTL } from './testbed.js';

const TRIAL_PROGRAMS: readonly string[] = ['iperf3', 'nginx', 'wrk'];

export interface Plan {
  readonly suites: readonly Suite<unknown>[];
  readonly leftOut: readonly string[];
}

function assertCanMakeNamespaces(): void {
  if (process.platform !== 'linux') throw new Error('the benchmark uses network namespaces, so it runs only on Linux');
  if (process.getuid?.() !== 0) {
    throw new Error('making network namespaces needs root\nRun: sudo env "PATH=$PATH" npm run bench');
  }
  const missing = missingPrograms(NAMESPACE_PROGRAMS);
  if (missing.length > 0) throw new Error(`${missing.join(', ')} not found\nInstall util-linux and iproute2.`);
}

function lack(missing: readonly string[]): string | undefined {
  return missing.length > 0 ? `${missing.join(', ')} not found` : undefined;
}

/** A namespace may use only what the machine lists in net.ipv4.tcp_allowed_congestion_control. */
async function refusal(congestionControl: string): Promise<string | undefined> {
  const namespace = await Namespace.create();
  try {
    await namespace.setSysctl(CONGESTION_CONTROL_SYSCTL, congestionControl);
    return undefined;
  } catch {
    return `the kernel does not let a namespace set ${CONGESTION_CONTROL_SYSCTL} to ${congestionControl}`;
  } finally {
    namespace.close();
  }
}

export async function makePlan(chosen: readonly Suite<unknown>[]): Promise<Plan> {
  assertCanMakeNamespaces();
  const leftOut = new Set<string>();
  const admit = (title: string, obstacle: string | undefined): boolean => {
    if (obstacle !== undefined) leftOut.add(`${title}: ${obstacle}`);
    return obstacle === undefined;
  };
  const suites: Suite<unknown>[] = [];
  for (const suite of chosen) {
    const subjects = suite.subjects.filter((subject) => admit(subject.title, lack(subject.missing())));
    const rows: Row<unknown>[] = [];
    for (const row of suite.rows) {
      if (admit(row.title, lack(row.load.missing()) ?? (await refusal(row.conditions.congestionControl))))
        rows.push(row);
    }
    const trials = suite.trials?.filter((trial) => admit(trial.title, lack(missingPrograms(TRIAL_PROGRAMS))));
    suites.push({ ...suite, subjects, rows, trials });
  }
  if (!suites.some(hasWork)) throw new Error(['nothing is left to measure', ...leftOut].join('\n'));
  return { suites: suites.filter(hasWork), leftOut: [...leftOut] };
}
