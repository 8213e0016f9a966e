/**
 * `--via`: turns a shell in the guest into an agent.
 *
 *   host → a line of sh, which finds Node and has it run the loader
 *        ← MARK cached | missing | no-node | old-node
 *        → the bundle, if it is missing
 *        ← MARK ready
 *
 * A shell reads ahead, so nothing follows that line until the loader has spoken. Whatever comes before a mark is a
 * banner's or a profile's, and is passed over.
 */
import { createHash, randomBytes } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { PortmuxError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { printable } from '../base/untrusted.js';
import type { Dialogue } from './dialogue.js';
import { VIA_COMMAND } from './via-command.js';

const MIN_NODE_VERSION = 20;
const MAX_LINE_BYTES = 4096;
/** From the command itself, from a chunk of the library, and from the source. */
const BUNDLE_PLACES = ['./portmux.cjs', '../portmux.cjs', '../../dist/portmux.cjs'];

/** A login that is not interactive often lacks the PATH of a version manager. */
const NODE_PLACES = 'node nodejs /usr/local/bin/node "$HOME"/.nvm/versions/node/*/bin/node "$HOME"/.volta/bin/node';

/**
 * It runs under `node -e`, in single quotes, and must get as far as its first line on any version. A cached file is
 * used only if it has the right hash, from a folder that is the user's alone. If it cannot be written there, the agent
 * runs from memory.
 *
 * The agent is kept from looking for its optional packages. From the temporary folder it would look in /tmp/node_modules,
 * where any user may have put something.
 */
const LOADER = `
var fs = require("fs"), os = require("os"), path = require("path"), args = process.argv.slice(1);
var mark = args[0], hash = args[1], size = Number(args[2]);
function patiently(call) { for (;;) try { return call(); } catch (e) { if (e.code !== "EAGAIN") throw e; } }
function say(word) { patiently(function () { fs.writeSync(1, "\\n" + mark + " " + word + "\\n"); }); }
function attempt(step) { try { return step(); } catch (e) {} }
function isRight(bytes) { return bytes && require("crypto").createHash("sha256").update(bytes).digest("hex") === hash; }
if (parseInt(process.versions.node) < ${MIN_NODE_VERSION}) { say("old-node " + process.version); process.exit(1); }
var home = process.env.XDG_CACHE_HOME || attempt(function () { return path.join(os.homedir(), ".cache"); });
var folder = [home && path.join(home, "portmux"), path.join(os.tmpdir(), "portmux-" + process.getuid())].find(function (place) {
  return attempt(function () {
    fs.mkdirSync(place, { recursive: true, mode: 448 });
    fs.accessSync(place, fs.constants.W_OK);
    var stats = fs.lstatSync(place);
    return stats.isDirectory() && stats.uid === process.getuid() && (stats.mode & 18) === 0;
  });
});
var nowhere = "/dev/null/portmux.cjs", file = folder ? path.join(folder, hash + ".cjs") : nowhere;
var bundle = attempt(function () { return fs.readFileSync(file); });
say(isRight(bundle) ? "cached" : "missing");
if (!isRight(bundle)) {
  bundle = Buffer.alloc(size);
  for (var at = 0, count = 1; at < size && count > 0; at += count) count = patiently(function () { return fs.readSync(0, bundle, at, size - at); });
  if (!isRight(bundle)) { say("damaged"); process.exit(1); }
  var part = file + "." + process.pid;
  file = attempt(function () { fs.writeFileSync(part, bundle); fs.renameSync(part, file); return file; }) || nowhere;
  attempt(function () { fs.unlinkSync(part); });
}
say("ready");
process.env.PORTMUX_IO = "portable";
process.env.MSGPACKR_NATIVE_ACCELERATION_DISABLED = "true";
process.execArgv = [];
process.argv = [process.execPath, file].concat(args.slice(3));
new (require("module"))(file)._compile(bundle.toString(), file);
`.replace(/\n\s*/g, ' ');

function readBundle(): Buffer {
  const path = BUNDLE_PLACES.map((place) => fileURLToPath(new URL(place, import.meta.url))).find(existsSync);
  if (path !== undefined) return readFileSync(path);
  throw new PortmuxError(
    'UNSUPPORTED',
    '--via cannot find portmux.cjs, the agent that it sends',
    'Run `npm run build`, and do not bundle portmux into another program.',
  );
}

function explain(answer: string): PortmuxError {
  const hint = `Install Node ${MIN_NODE_VERSION} or later in the guest, on the PATH of a shell that is not interactive.`;
  if (answer === 'no-node') return new PortmuxError('NO_NODE', 'the guest has no Node', hint);
  if (answer.startsWith('old-node '))
    return new PortmuxError('NO_NODE', `the guest's Node is too old: ${printable(answer.slice(9))}`, hint);
  return new PortmuxError(
    'BAD_HANDSHAKE',
    'the bytes are changed on their way to the guest',
    'The command must not make a terminal: leave out -t.',
  );
}

/** With `outlives`, the agent stays in the guest when the shell goes, so that the next one can resume its flows. */
export function agentSender(log: Log, outlives: boolean): (dialogue: Dialogue) => Promise<void> {
  const bundle = readBundle();
  const hash = createHash('sha256').update(bundle).digest('hex');
  const [mark, agentName] = [8, 6].map((size) => randomBytes(size).toString('hex'));
  const script =
    `for n in ${NODE_PLACES}; do if command -v "$n" >/dev/null 2>&1; then ` +
    `exec "$n" -e '${LOADER}' m${mark} ${hash} ${bundle.length} ${VIA_COMMAND} ${outlives ? agentName : ''}; ` +
    `fi; done; printf '\\n%s no-node\\n' m${mark}; exit 127\n`;

  async function nextAnswer(dialogue: Dialogue): Promise<string> {
    for (let skippedBytes = 0; skippedBytes < LIMITS.bannerBytes; ) {
      const line = await dialogue.readLine(MAX_LINE_BYTES);
      if (line.startsWith(`m${mark} `)) return line.slice(line.indexOf(' ') + 1);
      if (line !== '') log.debug(`the guest's shell says: ${printable(line)}`);
      skippedBytes += line.length + 1;
    }
    throw new PortmuxError(
      'BAD_HANDSHAKE',
      'it prints without end',
      'Check that the command, followed by `sh`, gives a shell.',
    );
  }

  return async (dialogue) => {
    dialogue.say(script);
    const state = await nextAnswer(dialogue);
    if (state !== 'missing' && state !== 'cached') throw explain(state);
    if (state === 'missing') {
      log.info('sending the agent to the guest');
      dialogue.say(bundle);
    }
    const answer = await nextAnswer(dialogue);
    if (answer !== 'ready') throw explain(answer);
  };
}
