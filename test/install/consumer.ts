// Compiled and run against the installed package by .ci/check-install.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { PassThrough } from "node:stream";
import {
  type Entry,
  EstreamError,
  list,
  loadKeys,
  pack,
  Reader,
  unpack,
  verify,
  Writer,
} from "estream";

const keys = loadKeys(readFileSync("new"), "decrypt");
const pipe = new PassThrough();
const writer = new Writer(pipe, { compress: true });
await writer.addKey(keys);
await writer.addStream("greeting", "hello");
// @ts-expect-error The types are real ones, not `any`.
await assert.rejects(writer.addStream("wrong", "", { checksum: "md5" }), EstreamError);
await writer.close();

const read: [Entry["name"], string][] = [];
for await (const entry of new Reader(pipe, { keys })) {
  read.push([entry.name, (await entry.bytes()).toString()]);
}
assert.deepEqual(read, [["greeting", "hello"]]);

// .ci/check-install makes this tree of oddities, and compares it with the copy.
const { streams } = await pack(["tree"], "tree.estream", { recipients: keys, compress: true });
await unpack("tree.estream", "copy", { keys });
const names: string[] = [];
for await (const file of list("tree.estream")) names.push(file.name);
assert.deepEqual(
  [names.length, (await verify("tree.estream", { keys })).decrypted],
  [streams, streams],
);

// Only compiled: web streams fit at both ends.
export async function overWebStreams(response: Response, output: WritableStream<Uint8Array>) {
  return [new Reader(response.body!), new Writer(output)];
}
