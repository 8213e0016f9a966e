// This host and this agent each still talk with their released peers. `RECORD=VERSION` keeps what they say.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { inOwnNetwork } from '../support/own-network.js';
import { ROOT, tempFolder } from '../support/programs.js';
import { record, replay } from './conversation.js';
import { SCENES } from './scenes.js';

const FOLDER = join(ROOT, 'fixtures/conversations');

function defineTests() {
  for (const [scene, sides] of Object.entries(SCENES)) {
    t.test(`${scene}: with each other`, async (t) => {
      const paths = { host: join(tempFolder(t), 'host'), agent: join(tempFolder(t), 'agent') };
      const [said] = await Promise.all([record(t, paths), sides.host(t, paths.host), sides.agent(t, paths.agent)]);
      const lines = said.map((one) => `${JSON.stringify(one)}\n`).join('');
      if (process.env.RECORD) writeFileSync(join(FOLDER, `${scene}-${process.env.RECORD}.jsonl`), lines);
    });
  }

  for (const name of readdirSync(FOLDER)) {
    const recording = readFileSync(join(FOLDER, name), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    for (const [side, play] of Object.entries(SCENES[name.split('-')[0]])) {
      t.test(`the ${side}, with its peer of ${name}`, async (t) => {
        const path = join(tempFolder(t), 'channel');
        await Promise.all([replay(t, recording, side, path), play(t, path)]);
      });
    }
  }
}

inOwnNetwork(t, import.meta.url, defineTests, { emptyFolders: ['/run'] });
