/** A cable between two namespaces. */
import type { Namespace } from './namespace.js';

const DEVICE = 'veth0';

/** A namespace, and its address with a prefix length. */
type Plug = readonly [namespace: Namespace, address: string];

/** A namespace can have one. */
export async function joinByVeth(near: Plug, far: Plug): Promise<void> {
  await near[0].ip('link', 'add', DEVICE, 'type', 'veth', 'peer', 'name', DEVICE, 'netns', far[0].path);
  for (const [namespace, address] of [near, far]) {
    await namespace.ip('address', 'add', address, 'dev', DEVICE);
    await namespace.ip('link', 'set', DEVICE, 'up');
  }
}
