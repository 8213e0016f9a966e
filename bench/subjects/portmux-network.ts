/** `portmux host` and `portmux agent` on a network address, over a veth pair, with default settings: resuming is on. */

import { randomBytes } from 'node:crypto';
import { overRoundTrip } from '../delay.js';
import { SERVICES } from '../route.js';
import { stageBundle } from '../system/bundle.js';
import { type Command, run } from '../system/child.js';
import { missingPrograms, program } from '../system/programs.js';
import { joinByVeth } from '../system/veth.js';
import type { Testbed } from '../testbed.js';
import { PORTMUX_BUILD, publishOptions } from './portmux.js';
import { GUEST_ADDRESS, HOST_ADDRESS } from './ssh.js';
import { type Deployment, forwardedRoute, type Subject } from './subject.js';

type Scheme = 'tcp' | 'tls' | 'ws';

const CHANNEL_PORT = 7000;

/** Gives the options of the listener, and those of the end that connects. */
async function makeCertificate(testbed: Testbed): Promise<[string[], string[]]> {
  const [cert, key] = [testbed.path('cert.pem'), testbed.path('key.pem')];
  const request = ['req', '-x509', '-newkey', 'ed25519', '-nodes', '-subj', '/CN=bench', '-keyout', key, '-out', cert];
  const argv = [program('openssl'), ...request, '-addext', `subjectAltName=IP:${HOST_ADDRESS}`] as const;
  await run(testbed.host.asOrdinaryUser({ name: 'openssl', argv }));
  return [[`--tls-cert=${cert}`, `--tls-key=${key}`], [`--tls-ca=${cert}`]];
}

async function deploy(testbed: Testbed, scheme: Scheme): Promise<Deployment> {
  await joinByVeth([testbed.host, `${HOST_ADDRESS}/30`], [testbed.guest, `${GUEST_ADDRESS}/30`]);
  const env = { PORTMUX_TOKEN: randomBytes(32).toString('hex'), PORTMUX_CONTROL: testbed.controlPath };
  const command = (verb: string, ...args: string[]): Command => ({
    name: `portmux ${verb}`,
    argv: [...stageBundle(testbed.workspace), verb, ...args],
    env,
  });
  const addressAt = (port: number): string => `${scheme}://${HOST_ADDRESS}:${port}`;
  const [listening, connecting] = scheme === 'tls' ? await makeCertificate(testbed) : [[], []];

  const host = testbed.start(
    testbed.host,
    command('host', `--listen=${addressAt(CHANNEL_PORT)}`, ...listening, ...publishOptions(SERVICES)),
  );
  await testbed.waitForPort(testbed.host, CHANNEL_PORT);
  const { port } = await overRoundTrip(testbed, testbed.host, { address: HOST_ADDRESS, port: CHANNEL_PORT });
  const agent = testbed.start(testbed.guest, command('agent', `--connect=${addressAt(port)}`, ...connecting));
  // A reverse forward is there only once the agent is.
  await run(testbed.host.asOrdinaryUser(command('expose', 'guest:0', 'host:9')));
  const status = await run(testbed.host.asOrdinaryUser(command('status', '--json')));
  const { peer } = JSON.parse(status) as { peer?: { resumeSeconds: number } };
  if (!peer?.resumeSeconds) throw new Error('portmux status says that resuming is off');
  return { offer: await forwardedRoute(testbed), hostEnd: [host], guestEnd: [agent] };
}

function portmuxOver(scheme: Scheme): Subject {
  return {
    ...PORTMUX_BUILD,
    name: scheme,
    title: `portmux ${scheme}://`,
    missing: () => [...PORTMUX_BUILD.missing(), ...missingPrograms(scheme === 'tls' ? ['openssl'] : [])],
    deploy: (testbed) => deploy(testbed, scheme),
  };
}

export const portmuxTcp: Subject = portmuxOver('tcp');
export const portmuxTls: Subject = portmuxOver('tls');
export const portmuxWs: Subject = portmuxOver('ws');
