// Pulls a model and pushes a file back: door.mjs PORT ROOT OTHER OUTPUT, with a token in TSWAP_TOKEN.
import { E, connect, readBytes, writeBytes } from './streams.mjs';
import assert from 'node:assert';
import { createReadStream, createWriteStream, statSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import tls from 'node:tls';

const [port, root, other, output] = process.argv.slice(2);
const socket = tls.connect(Number(port), '127.0.0.1');
const door = connect(socket);

// Nothing is awaited until the bytes: each call is queued on the one before.
const store = E(door).login(process.env.TSWAP_TOKEN);
const model = E(store).narrow(root);
await pipeline(readBytes(E(model).read()), createWriteStream(output));

const { size } = statSync(output);
assert.equal((await E(model).manifest()).size, size);
for await (const chunk of readBytes(E(model).read('', { offset: 8 }))) {
  assert.equal(chunk.toString('latin1', 0, 1), '{');
  break;
}
await E(store).manifest(other);
await assert.rejects(E(model).manifest(other));
await assert.rejects(E(model).push(), /no method/);
await assert.rejects(E(E(door).login('tswap_wrong')).narrow(root), /token/);

const writer = E(store).push();
await writeBytes(writer, (async function* () {
  yield `${JSON.stringify({ manifest: { entries: [{ type: 'file', size }], parts: [{ size }], size }, name: 'from-node' })}\n`;
  yield* createReadStream(output);
})());
console.log((await E(writer).result()).cid);
socket.end();
