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

/** A shell exits with this and the signal's number when a signal has ended its command. */
const SIGNAL_EXIT_BASE = 128;
const LAST_SIGNAL = 64;

class CommandConnection extends NodeConnection {
  private readonly child: Supervised;
  private readonly onStop: (ending: Promise<string>) => void;

  constructor(command: string, onStop: (ending: Promise<string>) => void) {
    const process = spawn(command, {
      shell: true,
      stdio: ['pipe', 'pipe', 'inherit'],
      detached: globalThis.process.platform !== 'win32',
    });
    const output = new PassThrough();
    super(output, process.stdin ?? new PassThrough(), false);
    this.child = supervise(process);
    this.onStop = onStop;
    // Node destroys it when the command exits, and reports no error for what is written later.
    process.stdin?.on('close', () => this.stopWriting());
    process.stdout?.pipe(output, { end: false });
    output.on('close', () => process.stdout?.destroy());
    // Output that a signal has cut short must not end cleanly. So its end waits to see how the command has ended.
    process.on('close', (code) => {
      const wasCutShort =
        code === null || code < 0 || (code > SIGNAL_EXIT_BASE && code <= SIGNAL_EXIT_BASE + LAST_SIGNAL);
      if (wasCutShort) this.fail(new PortmuxError('CONNECTION_RESET', 'the command did not run to its end'));
      else output.end();
    });
  }

  override start(handler: ConnectionHandler): void {
    handler.onOpen();
    super.start(handler);
  }

  /** A command that has stopped reading has not failed. */
  protected override onError(): void {
    this.stopWriting();
  }

  private fail(error: PortmuxError): void {
    const { handler } = this;
    this.reset(error);
    handler.onClose(error);
  }

  protected override destroy(abort: boolean): void {
    super.destroy(abort);
    this.onStop(this.child.stop().then((ending) => (abort ? '' : ending)));
  }
}

/** `track` is given the end of each command whose connection is over. */
export function commandDialer(command: string, log: Log, track: (ending: Promise<void>) => void): Dialer {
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
        const connection = new CommandConnection(command, (ending) => track(ending.then(onExit)));
        running++;
        return connection;
      } catch (error) {
        return new FailedConnection(toPortmuxError(error));
      }
    },
  };
}
