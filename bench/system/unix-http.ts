/** One call to a peer's control API. */
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';

const TIMEOUT_MS = 10_000;

/** Throws unless the answer is 200. */
export async function sendJson(socketPath: string, method: string, path: string, body: unknown): Promise<void> {
  const call = request({
    socketPath,
    method,
    path,
    headers: { 'content-type': 'application/json' },
    agent: false,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  call.end(JSON.stringify(body));
  const [response] = (await once(call, 'response')) as [IncomingMessage];
  const answer = await text(response);
  if (response.statusCode !== 200) throw new Error(`${method} ${path} was refused: ${answer.trim()}`);
}
