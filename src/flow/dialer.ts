/**
 * The two roles that every mode is wired from: a source yields connections, each with a destination, and a dialer
 * turns a destination into a connection.
 */
import type { Destination } from '../base/destination.js';
import type { Connection } from '../io/connection.js';

export interface Dialer {
  /** Never throws: a failure reaches the handler that the connection is started with. The caller starts it at once. */
  dial(destination: Destination): Connection;
}

/** What a source calls for each of its connections, which it thereby hands over. */
export type Intake = (connection: Connection, destination: Destination) => void;
