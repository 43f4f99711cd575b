// Uses unmodified @huggingface/hub: download.mjs MODULES HUB REPO OUT
import assert from "node:assert";
import { cpSync } from "node:fs";
import { createRequire } from "node:module";

const [modules, hubUrl, repo, out] = process.argv.slice(2);
const hub = createRequire(`${modules}/`)("@huggingface/hub");

const config = JSON.parse(await (await hub.downloadFile({ repo, hubUrl, path: "config.json" })).text());
assert.equal(config.hidden_size, 384);
assert.equal(await hub.downloadFile({ repo, hubUrl, path: "nope.json" }), null);
const { header } = await hub.parseSafetensorsMetadata({ repo, hubUrl });
assert.deepEqual(header["embeddings.word_embeddings.weight"].shape, [30522, 384]);
cpSync(await hub.snapshotDownload({ repo, hubUrl, cacheDir: `${out}.cache` }), out, { recursive: true });
