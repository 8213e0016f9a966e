// A wrong endpoint or option: exit 2, the part that is wrong, and an example that is right. No host is running.
import { readdirSync } from 'node:fs';
import t from 'tap';
import { EXPOSE_PORT, failsWith, PORTMUX } from '../support/commands.js';
import { run, tempFolder } from '../support/programs.js';

t.jobs = 2;

/** Each case is the arguments, the part that the error must name, and perhaps variables. */
async function refusesAll(t, command, code, remedy, cases) {
  const cwd = tempFolder(t);
  for (const [args, cause, variables] of cases) {
    const env = { PORTMUX_CONTROL: 'control.sock', ...variables };
    const result = await run(t, [...command, ...(Array.isArray(args) ? args : args.split(' '))], { cwd, env });
    failsWith(t, result, { exit: 2, code, cause, remedy });
  }
  t.same(readdirSync(cwd), [], 'nothing was started');
}

t.test('wrong endpoints', (t) =>
  refusesAll(t, EXPOSE_PORT, 'BAD_ENDPOINT', /host:8080/, [
    ['8080 guest:80', '"8080": it must start with host: or guest:'],
    ['host:8080 vm:80', '"vm:80"'],
    ['host: guest:80', 'a port is missing'],
    ['host:http guest:80', '"http" is not a port'],
    ['host:8080 guest:65536', 'port 65536 is above'],
    ['host:-1 guest:80', '"-1" is not a port'],
    ['host:8080 guest:0', 'port 0 cannot be dialled'],
    ['host:1.2.3:8080 guest:80', '"1.2.3" is not an IP address'],
    ['host:::1:8080 guest:80', 'needs brackets: [::1]'],
    ['host:8080/sctp guest:80', '"/sctp"'],
    ['host:53/udp guest:53/tcp', 'UDP can only be forwarded to UDP'],
    ['host:53/udp guest:/run/dns.sock', 'UDP can only be forwarded to UDP'],
    ['host:8010-8000 guest:9010-9000', '8010-8000 runs backwards'],
    ['host:8000-8010 guest:9000-9005', '11 and 6 ports'],
    ['host:8080 host:80', 'both ends are on the host'],
    ['host:8080 guest:./db.sock', 'must be absolute'],
    ['host:80\x1b[2J\n80 guest:80', '80\\u{1b}[2J\\u{a}80'],
  ]),
);

t.test('wrong endpoints of expose and unexpose', (t) =>
  refusesAll(t, PORTMUX, 'BAD_ENDPOINT', /host:8080/, [
    ['expose host:8080 guest:http', '"http" is not a port'],
    ['unexpose 8080', 'host: or guest:'],
  ]),
);

t.test('wrong -p', (t) =>
  refusesAll(t, [...PORTMUX, 'host', '--listen', 'channel.sock', '-p'], 'BAD_ENDPOINT', /-p 8080:80/, [
    ['8080:', 'a port is missing'],
    ['web:80', '"web" is not a port'],
    ['70000:80', 'port 70000'],
    ['::1:8080:80', 'needs brackets'],
    ['8080:80/icmp', '"/icmp"'],
    ['8000-8010:80', 'differ in length'],
  ]),
);

t.test('wrong options', async (t) => {
  await refusesAll(t, PORTMUX, 'BAD_OPTION', /portmux |--\w+ |PORTMUX_IO=/, [
    ['hots', /'hots'.*host/],
    ['host', 'no channel'],
    ['agent', 'no channel'],
    ['host --listen', '--listen'],
    ['host --listen a.sock --stdio', '--listen and --stdio'],
    ['host --listen unix:', 'has no path'],
    ['host --listen 62373', '"62373"'],
    ['agent --connect carrier-pigeon://loft', 'carrier-pigeon://loft'],
    [['host', '--exec', ' '], '--exec has no command'],
    ['agent --exec true', '--exec'],
    ['host --listen a.sock --log-level loud', "'loud'"],
    ['agent --listen a.sock --name a/b', '"a/b"'],
    ['host --listen a.sock', '"uring"', { PORTMUX_IO: 'uring' }],
    ['ls --jsno', /'--jsno'.*--json/],
    ['ls extra', 'too many arguments'],
    ['expose host:8080', "'to'"],
    [['agent', '--stdio', '--log-file', ''], '--log-file'],
    [['ls', '--control', ''], '--control'],
    [['host', '--listen', 'a.sock', '--control', ''], '--control'],
  ]);
  await refusesAll(t, EXPOSE_PORT, 'BAD_OPTION', /expose-port host:8080 guest:80/, [
    [[], "'from'"],
    ['host:8080 guest:80 --wiat', '--wiat'],
  ]);
});

t.test('no command at all shows the help, as an error', async (t) => {
  t.match(await run(t, PORTMUX), { code: 2, stdout: /^$/, stderr: /^Usage: portmux/ });
});
