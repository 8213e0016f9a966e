// What a guest with a network can do in the world of world.ts.
import { sha256 } from '../support/sockets.js';
import { OUTSIDE } from '../support/world.js';
import { NOISE } from './image.js';

let downloads = 0;

export async function checkOutbound(t, qemu, world) {
  t.match(await qemu.output('nslookup -type=a web.test'), `Address: ${OUTSIDE.v4}`, 'DNS');
  // The server's log tells the downloads apart by their lengths.
  const length = 2_000_000 + downloads++;
  const received = await qemu.output(`wget -q -O - http://web.test/noise/${length} | sha256sum`);
  const [, sent] = await world.web.says(`^sent ${length} (\\w+)\\n`);
  t.match(received, sent, 'a download from the outside');
  const request = `printf 'PUT /sha256 HTTP/1.0\\r\\nContent-Length: ${NOISE.length}\\r\\n\\r\\n'; cat /www/noise`;
  const answer = await qemu.output(
    `nc ${OUTSIDE.v4} 80 -e sh -c "exec 3>/tmp/answer; ${request}; cat >&3"; cat /tmp/answer`,
  );
  t.match(answer, sha256(NOISE), 'an upload to the outside');
}
