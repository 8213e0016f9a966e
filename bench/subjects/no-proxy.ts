/** Client and server on the guest's loopback: the most that the load tools reach on this machine. */
import { LOOPBACK } from '../route.js';
import type { Subject } from './subject.js';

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
