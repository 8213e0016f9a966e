/** `agents SOCKET COUNT` connects one agent and then that many more, each with its own name, and prints how long those took. */
import { startAgent } from '../../src/index.js';

const [connect, count] = process.argv.slice(2);

async function main(): Promise<void> {
  const start = async (index: number): Promise<void> => {
    const agent = await startAgent({ connect, name: `guest-${index}` });
    await agent.connected();
  };
  // The first also loads the back end.
  await start(0);
  const startMs = performance.now();
  for (let index = 1; index <= Number(count); index++) await start(index);
  console.log(`connected in ${performance.now() - startMs} ms`);
}

void main();
