// `portmux run` as a wrapper, like `env` and `timeout`: streams, arguments, exit codes and identity.
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { ORDINARY_USER_ID } from '../../bench/system/namespace.js';
import { LIST_DESCRIPTORS } from '../commands/processes.js';
import { failsWith } from '../support/commands.js';
import { userCommand, userFolder } from '../support/namespaces.js';
import { tempFolder } from '../support/programs.js';
import { curl } from '../support/servers.js';
import { createHost, lackingWorld, portmuxRun, World } from '../support/world.js';

const options = { skip: lackingWorld() };
const inside = (...command) => portmuxRun([], ...command);
/** A shell script on the host, in which `"$@"` stands for `portmux run --`. */
const around = (script) => ['bash', '-c', script, 'bash', ...inside()];

t.test('standard streams', options, async (t) => {
  const host = await createHost(t);
  const program = host.start(inside('sh', '-c', 'tr a-z A-Z; echo problem >&2'));
  program.child.stdin.end('hello\n');
  t.same(
    await program.ended,
    { code: 0, signal: null, stdout: 'HELLO\n', stderr: 'problem\n' },
    'and no word of its own',
  );

  t.equal(
    await host.output(around('printf "a\\nb\\n" | { "$@" sh -c "read -r line"; cat; }')),
    'b\n',
    'no input is taken',
  );
  t.equal(await host.output(around('"$@" yes | head -n 1; echo $((PIPESTATUS))')), 'y\n141\n', 'SIGPIPE works');
  const flags = 'grep -h flags /proc/self/fdinfo/[012]';
  const [outer, inner, after] = (
    await host.output(around(`: | { ${flags}; echo; "$@" sh -c '${flags}'; echo; ${flags}; } 2>&1 | cat`))
  )
    .trim()
    .split('\n\n');
  t.same([inner, after], [outer, outer], 'pipes stay blocking');
  t.match(await host.run(around('"$@" sh -c "exit 3" <&- >&- 2>&-')), { code: 3 }, 'they may be closed');
});

t.test('exit codes', options, async (t) => {
  const host = await createHost(t);
  const folder = userFolder(t);
  writeFileSync(join(folder, 'data'), '', { mode: 0o644 });
  writeFileSync(join(folder, 'script'), 'exit $1\n', { mode: 0o755 });
  t.match(await host.run(inside('sh', '-c', 'exit 255')), { code: 255, stderr: /^$/ });
  t.match(await host.run(inside('sh', '-c', 'kill -KILL $$')), { code: 137, stderr: /^$/ });
  t.match(await host.run(inside(join(folder, 'script'), 9)), { code: 9 }, 'a script needs no first line');
  const PATH = `${tempFolder(t)}/closed:${folder}:${process.env.PATH}`;
  mkdirSync(PATH.split(':')[0], { mode: 0o700 });
  for (const name of ['no-such-program', join(folder, 'none'), '']) {
    failsWith(t, await host.run(inside(name), { env: { PATH } }), {
      exit: 127,
      code: 'BAD_COMMAND',
      cause: /not found/,
    });
  }
  for (const path of ['data', join(folder, 'data'), folder]) {
    failsWith(t, await host.run(inside(path), { env: { PATH } }), {
      exit: 126,
      code: 'BAD_COMMAND',
      cause: /permission denied/,
    });
  }
  failsWith(t, await host.run(inside()), { exit: 125, code: 'BAD_OPTION', cause: /no command/ });
  for (const wrong of [['--mtu', 1279], ['--no-such-option'], ['--allow-host', 'x']]) {
    failsWith(t, await host.run(portmuxRun(wrong, 'echo', 'ran')), { exit: 125, code: 'BAD_OPTION' });
  }
  const pcap = ['--pcap', join(folder, 'none/nic.pcap')];
  failsWith(t, await host.run(portmuxRun(pcap, 'echo', 'ran')), { exit: 125, code: 'IO_ERROR' });
});

t.test('a start that fails leaves an older capture alone', options, async (t) => {
  const host = await createHost(t);
  const folder = userFolder(t);
  const pcap = ['--pcap', join(folder, 'nic.pcap')];
  await host.output(portmuxRun(pcap, 'true'));
  const older = readFileSync(pcap[1]);
  const failing = portmuxRun([...pcap, '--control', join(folder, 'none/control')], 'true');
  failsWith(t, await host.run(failing), { exit: 125, code: 'FOLDER_MISSING' });
  t.strictSame(readFileSync(pcap[1]), older);
});

t.test('arguments and variables arrive byte for byte', options, async (t) => {
  const host = await createHost(t);
  const words = ['', 'a b', '--', '--help', '-p', '$HOME', 'é\n', ''];
  const printed = words.map((word) => `[${word}]`).join('');
  t.equal(await host.output(inside('printf', '[%s]', ...words)), printed);
  t.equal(
    await host.output([...userCommand('portmux'), 'run', 'printf', '[%s]', ...words]),
    printed,
    'also with no --',
  );
  const latin1 = `V=$'\\xfe' "$@" sh -c 'printf %s "$1$V"' sh $'\\xff\\xe9' | od -An -tx1`;
  t.equal(await host.output(around(latin1)), ' ff e9 fe\n');

  const env = { 'odd.name': 'a=b', EMPTY: '', NODE_OPTIONS: '--no-warnings', IFS: 'x' };
  t.equal(await host.output(inside('env'), { env }), await host.output(['env'], { env }));
  const long = Array(10).fill('x'.repeat(100_000));
  t.equal(await host.output(inside('sh', '-c', 'printf %s "$@" | wc -c', 'sh', ...long)), '1000000\n');
});

t.test('the command is the same user in the same folder, with nothing of portmux', options, async (t) => {
  const host = await createHost(t);
  const folder = userFolder(t);
  const report = `id -u; id -g; pwd; umask; grep -E "^(Cap(Inh|Prm|Eff|Amb)|SigBlk|SigIgn)" /proc/self/status; ${LIST_DESCRIPTORS}`;
  const [outer, inner] = (
    await host.output(around(`cd ${folder}; umask 027; sh -c '${report}'; echo; "$@" sh -c '${report}; touch made'`))
  ).split('\n\n');
  t.equal(inner.trim(), outer);
  t.match(statSync(join(folder, 'made')), { uid: ORDINARY_USER_ID, gid: ORDINARY_USER_ID, mode: 0o100640 });

  const busy = [
    '-p',
    '8080:80',
    '--control',
    join(folder, 'control'),
    '--pcap',
    join(folder, 'pcap'),
    '--log-file',
    join(folder, 'log'),
  ];
  const listing = LIST_DESCRIPTORS.split(' ');
  t.equal(await host.output(portmuxRun(busy, ...listing)), await host.output(listing), 'no descriptor leaks');
  t.match(await host.run(inside('readlink', '-v', '/proc/1/fd/0')), { code: 1, stderr: /Permission denied/ });
});

t.test('root stays root, with the files of all users', options, async (t) => {
  const host = await createHost(t);
  const folder = userFolder(t);
  const script = 'cd "$1" && id -u && stat -c %u . && touch own given && chown 12:34 given';
  t.equal(await host.output(inside('sh', '-c', script, 'sh', folder), { root: true }), `0\n${ORDINARY_USER_ID}\n`);
  t.match(statSync(join(folder, 'own')), { uid: 0, gid: 0 });
  t.match(statSync(join(folder, 'given')), { uid: 12, gid: 34 });
});

t.test('a run inside a run reaches the outside', { skip: lackingWorld('curl', 'dnsmasq') }, async (t) => {
  const { host } = await World.create(t);
  for (const root of [false, true]) {
    const nested = inside(...inside(...curl('http://web.test/')));
    t.match(await host.run(nested, { root }), { code: 0, stdout: 'the outside', stderr: /^$/ });
  }
});
