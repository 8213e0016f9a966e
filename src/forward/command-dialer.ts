/**
 * `exec:COMMAND`: a shell command of the host's for each connection, with that as its standard input and output.
 */
import { spawn } from 'node:child_process';
import { PassThrough } from 'node:stream';
import { PortmuxError, toPortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { printable } from '../base/untrusted.js';
import { type Supervised, supervise } from '../channel/child.js';
import type { Dialer } from '../flow/dialer.js';
import { type ConnectionHandler, FailedConnection } from '../io/connection.js';
import { NodeConnection } from '../io/portable/node-connection.js';

class CommandConnection extends NodeConnection {
  private readonly child: Supervised;
  private readonly onExit: (ending: string) => void;

  constructor(command: string, onExit: (ending: string) => void) {
    const process = spawn(command, {
      shell: true,
      stdio: ['pipe', 'pipe', 'inherit'],
      detached: globalThis.process.platform !== 'win32',
    });
    const output = new PassThrough();
    super(output, process.stdin ?? new PassThrough(), false);
    this.child = supervise(process);
    this.onExit = onExit;
    process.stdout?.pipe(output, { end: false });
    output.on('close', () => process.stdout?.destroy());
    // Output that a signal has cut short must not end cleanly. So its end waits to see how the command has ended.
    process.on('close', (_code, signal) => {
      if (signal || process.pid === undefined)
        output.destroy(new PortmuxError('CONNECTION_RESET', `the command was ended by ${signal}`));
      else output.end();
    });
  }

  override start(handler: ConnectionHandler): void {
    handler.onOpen();
    super.start(handler);
  }

  /** A command that has stopped reading has not failed. */
  protected override onError(error: unknown): void {
    if (error instanceof PortmuxError) super.onError(error);
    else this.stopWriting();
  }

  protected override destroy(abort: boolean): void {
    super.destroy(abort);
    void this.child.stop().then((ending) => this.onExit(abort ? '' : ending));
  }
}

export function commandDialer(command: string, log: Log): Dialer {
  let running = 0;
  const onExit = (ending: string): void => {
    running--;
    if (ending && ending !== 'exited with 0')
      log.warn(new PortmuxError('IO_ERROR', `exec:${printable(command)} ${ending}`));
  };
  return {
    dial() {
      try {
        if (running >= LIMITS.commands)
          throw new PortmuxError('LIMIT_REACHED', `its command runs ${running} times already`);
        const connection = new CommandConnection(command, onExit);
        running++;
        return connection;
      } catch (error) {
        return new FailedConnection(toPortmuxError(error));
      }
    },
  };
}
