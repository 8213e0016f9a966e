/** Finds out, before anything is measured, which of the chosen subjects and rows can run on this machine. */
import type { Options } from './options.js';
import type { Row } from './rows.js';
import type { Subject } from './subjects/subject.js';
import { NAMESPACE_PROGRAMS, Namespace } from './system/namespace.js';
import { missingPrograms } from './system/programs.js';
import { CONGESTION_CONTROL_SYSCTL } from './testbed.js';

export interface Plan {
  readonly subjects: readonly Subject[];
  readonly rows: readonly Row[];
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

export async function makePlan(options: Options): Promise<Plan> {
  assertCanMakeNamespaces();
  const leftOut: string[] = [];
  const admit = (title: string, obstacle: string | undefined): boolean => {
    if (obstacle !== undefined) leftOut.push(`${title}: ${obstacle}`);
    return obstacle === undefined;
  };
  const subjects = options.subjects.filter((subject) => admit(subject.title, lack(subject.missing())));
  const rows: Row[] = [];
  for (const row of options.rows) {
    if (admit(row.title, lack(row.load.missing()) ?? (await refusal(row.conditions.congestionControl)))) rows.push(row);
  }
  if (subjects.length === 0 || (rows.length === 0 && !options.idle)) {
    throw new Error(['nothing is left to measure', ...leftOut].join('\n'));
  }
  return { subjects, rows, leftOut };
}
