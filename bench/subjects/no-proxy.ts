/** Nothing between client and server: the most that the load tools reach on this machine. */
import { joinOutside, outboundRoute } from '../outside.js';
import { LOOPBACK } from '../route.js';
import type { Subject } from './subject.js';

/** Both are on the guest's loopback. */
export const noProxy: Subject = {
  name: 'no-proxy',
  title: 'no proxy',
  role: 'baseline',
  missing: () => [],
  version: async () => undefined,
  deploy: async ({ guest }) => ({
    offer: {
      client: guest,
      server: guest,
      serverAddress: LOOPBACK,
      entrance: (service) => ({ address: LOOPBACK, port: service.serverPort }),
    },
    hostEnd: [],
    guestEnd: [],
  }),
};

/** The client is on the host, and dials the outside as a stack's own sockets do. */
export const noProxyOutbound: Subject = {
  ...noProxy,
  deploy: async (testbed) => ({
    offer: outboundRoute(testbed.host, await joinOutside(testbed)),
    hostEnd: [],
    guestEnd: [],
  }),
};
