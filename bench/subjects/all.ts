import { noProxy } from './no-proxy.js';
import { portmuxLinux, portmuxPortable } from './portmux.js';
import { socat } from './socat.js';
import { ssh } from './ssh.js';
import type { Subject } from './subject.js';
import { vpnkit } from './vpnkit.js';

/** In the order of the report's columns. */
export const SUBJECTS: readonly Subject[] = [noProxy, portmuxLinux, portmuxPortable, vpnkit, ssh, socat];
