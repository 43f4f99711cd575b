// Usage: node pull.mjs https://HOST:PORT REF OUTPUT, with a token in TSWAP_TOKEN.
import { randomBytes, randomUUID } from 'node:crypto';
import { appendFileSync, renameSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

const [door, ref, output] = process.argv.slice(2);

async function call(method, path, token, body) {
  for (let tries = 0; tries < 50; tries++, await sleep(20)) {
    const headers = token ? { authorization: `Bearer ${token}` } : {};
    const [status, text] = await fetch(door + path, { method, headers, body: JSON.stringify(body) })
      .then(async (r) => [r.status, await r.text()])
      .catch(() => [503]);
    if (status < 300) return text && JSON.parse(text);
    if (status < 500) throw Error(text);
  }
  throw Error('the door does not answer');
}

async function job(payload) {
  const jobId = randomUUID(), writeKey = randomBytes(32).toString('hex'), path = `/pimp/${jobId}`;
  await call('PUT', path, process.env.TSWAP_TOKEN, { writeKey });
  await call('POST', '/trigger', process.env.TSWAP_TOKEN, { jobId, writeKey, writeUrl: `${door}${path}/chunks`, payload });
  const values = [];
  for (let done = false; !done; ) {
    for (const chunk of (await call('GET', `${path}?from=${values.length}&waitMs=1000`)).chunks) {
      if (chunk.error !== null) throw Error(chunk.error);
      if (chunk.index === values.length) values.push(chunk.value), (done = chunk.done);
    }
  }
  await call('DELETE', path, writeKey);
  const base64 = JSON.parse(values.shift()).contentEncoding === 'base64';
  return Buffer.from(values.join(''), base64 ? 'base64' : 'utf8');
}

const { cid, size } = JSON.parse(await job({ op: 'manifest', ref }));
const part = `${output}.part`;
writeFileSync(part, '');
for (let offset = 0, length = 1 << 20; offset < size; offset += length) {
  appendFileSync(part, await job({ op: 'read', ref, cid, offset, length }));
}
renameSync(part, output);
