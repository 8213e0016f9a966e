/**
 * The ways of getting a transport: listening, connecting, running a command, and standard input and output.
 */
import { isatty } from 'node:tty';
import { onAbort, sleep } from '../base/abort.js';
import { PortmuxError, toPortmuxError, whileDoing } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import type { Transport } from '../io/connection.js';
import type { Io } from '../io/io.js';
import { listenOnPath, socketPathError } from '../io/socket-file.js';
import type { ChannelPlan } from './address.js';

export interface Outcome {
  readonly error: PortmuxError;
  /** Whether the handshake was ever completed. The link has then logged the end itself. */
  readonly metPeer: boolean;
}

export interface OpenerContext {
  readonly io: Io;
  readonly log: Log;
  /** No more transports are wanted. */
  readonly signal: AbortSignal;
  /** Runs a channel over the transport, and resolves when the transport has closed. */
  serve(transport: Transport, countsDown: boolean, handshakeMs: number | undefined): Promise<Outcome>;
}

export interface Opener {
  /** Resolves when it will make no more transports and has cleaned up; with an error if its only channel failed. */
  readonly finished: Promise<PortmuxError | undefined>;
}

function isHangUp(error: PortmuxError): boolean {
  return error.code === 'CHANNEL_CLOSED' || error.code === 'CONNECTION_RESET';
}

async function listen({ io, log, signal, serve }: OpenerContext, path: string): Promise<Opener> {
  const listener = await listenOnPath(path, () =>
    io.listenTransport(
      { protocol: 'unix', path },
      {
        async onConnection(transport) {
          const { error, metPeer } = await serve(transport, false, LIMITS.handshakeMs);
          // One that hangs up without a word was only looking whether the socket is alive.
          if (!metPeer && !isHangUp(error) && !signal.aborted) log.warn(whileDoing('refused a channel', error));
        },
        onRefusal: (error) => log.warn(whileDoing('refused a channel', error)),
      },
    ),
  );
  return { finished: new Promise((resolve) => onAbort(signal, () => resolve(void listener.close()))) };
}

/** Runs `attempt` until the signal is aborted, with pauses that grow while the attempts stay short. */
async function repeat({ signal, log }: OpenerContext, attempt: () => Promise<void>): Promise<undefined> {
  let pauseMs: number = LIMITS.reconnectMinMs;
  while (!signal.aborted) {
    const began = performance.now();
    await attempt().catch((error) => log.warn(whileDoing('cannot make a channel', toPortmuxError(error))));
    if (performance.now() - began > LIMITS.reconnectMaxMs) pauseMs = LIMITS.reconnectMinMs;
    await sleep(pauseMs, signal).catch(() => {});
    pauseMs = Math.min(pauseMs * 2, LIMITS.reconnectMaxMs);
  }
}

function connect(context: OpenerContext, path: string): Opener {
  const { io, log, signal, serve } = context;
  const attempt = `cannot connect to ${path}`;
  const unfit = socketPathError(path);
  if (unfit) throw whileDoing(attempt, unfit);
  let saidWaiting = false;
  const finished = repeat(context, async () => {
    const { error, metPeer } = await serve(io.connectTransport({ protocol: 'unix', path }), true, LIMITS.handshakeMs);
    if (metPeer || signal.aborted) {
      saidWaiting = false;
    } else if (error.code !== 'CONNECTION_REFUSED' && !isHangUp(error)) {
      log.warn(whileDoing(attempt, error));
    } else if (!saidWaiting) {
      saidWaiting = true;
      log.info(`waiting for a peer to listen on ${path}`);
    }
  });
  return { finished };
}

async function exec(context: OpenerContext, command: string): Promise<Opener> {
  const { io, log, signal, serve } = context;
  const { startChild } = await import('./child.js');
  const finished = repeat(context, async () => {
    const child = startChild(io, command);
    const { error, metPeer } = await serve(child.transport, false, LIMITS.execHandshakeMs);
    const ending = await child.stop();
    if (signal.aborted) return;
    if (!metPeer && !isHangUp(error)) log.warn(whileDoing('the command of --exec is no agent', error));
    else log.warn(new PortmuxError('CHANNEL_CLOSED', `the command of --exec ${ending}; running it again`));
  });
  return { finished };
}

function stdio({ io, signal, serve }: OpenerContext, countsDown: boolean): Opener {
  if (isatty(0) || isatty(1)) {
    throw new PortmuxError(
      'BAD_OPTION',
      '--stdio cannot use a terminal, which would alter the bytes',
      'Let the peer start this command, as in: portmux host --exec "ssh -T vm portmux agent --stdio"',
    );
  }
  const served = serve(io.stdioTransport(), countsDown, undefined);
  return {
    finished: served.then(({ error }) =>
      signal.aborted || isHangUp(error) || error.code === 'STOPPED' ? undefined : error,
    ),
  };
}

/** Resolves once a listening socket is bound. Over stdio, the agent counts as the end that connected. */
export async function startOpener(context: OpenerContext, plan: ChannelPlan, isAgent: boolean): Promise<Opener> {
  switch (plan.kind) {
    case 'listen':
      return listen(context, plan.path);
    case 'connect':
      return connect(context, plan.path);
    case 'exec':
      return exec(context, plan.command);
    case 'stdio':
      return stdio(context, isAgent);
  }
}
