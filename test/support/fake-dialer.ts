// A dialer that opens nothing. The test plays the far end of each dial.
import { PortmuxError } from '../../src/base/errors.js';
import { DatagramConnection } from '../../src/io/connection.js';

class FakeConnection extends DatagramConnection {
  written = [];

  constructor(destination) {
    super();
    this.destination = destination;
  }

  start(handler) {
    super.start(handler);
    handler.onOpen();
  }

  write(bytes, start, end) {
    this.written.push(Buffer.from(bytes.subarray(start, end)));
  }

  release() {}

  deliver(bytes) {
    this.handler.write(bytes, 0, bytes.length);
  }

  refuse() {
    this.finish(new PortmuxError('CONNECTION_REFUSED', 'connection refused'));
  }
}

export class FakeDialer {
  connections = [];

  get destinations() {
    return this.connections.map(({ destination }) => destination);
  }

  dial(destination) {
    this.connections.push(new FakeConnection(destination));
    return this.connections.at(-1);
  }
}
