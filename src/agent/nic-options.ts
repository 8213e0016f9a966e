/**
 * The options of an agent's NIC.
 */
import { PortmuxError } from '../base/errors.js';
import { checkMtu } from '../base/network.js';
import { printable } from '../base/untrusted.js';

export interface NicOptions {
  /** Give the guest a network, on a new interface of this name; `true` means `portmux0`. It takes Linux and CAP_NET_ADMIN. */
  nic?: boolean | string | undefined;
  /** That interface's MTU, from 1280 to 65520. 1500 by default. */
  mtu?: number | undefined;
  /** Write its frames to this file. */
  pcap?: string | undefined;
}

/** @internal */
export interface NicPlan {
  readonly name: string;
  readonly mtu: number;
  readonly pcap: string | undefined;
}

const DEFAULT_NAME = 'portmux0';
const INTERFACE_NAME = /^\w[\w.-]{0,14}$/;

/** @internal */
export function planNic({ nic = false, mtu, pcap }: NicOptions): NicPlan | undefined {
  if (nic === false) {
    if (mtu === undefined && pcap === undefined) return undefined;
    const option = mtu === undefined ? '--pcap' : '--mtu';
    throw new PortmuxError('BAD_OPTION', `${option} needs --nic`, 'Add --nic, which gives the guest a network.');
  }
  const name = nic === true ? DEFAULT_NAME : nic;
  if (INTERFACE_NAME.test(name)) return { name, mtu: checkMtu(mtu), pcap };
  const hint = `Use up to 15 letters, digits, dots, dashes and underscores, as in --nic ${DEFAULT_NAME}.`;
  throw new PortmuxError('BAD_OPTION', `"${printable(name)}" cannot be an interface's name`, hint);
}
