// Compiled and run against the installed package by .ci/check-install.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { PassThrough } from "node:stream";
import { type Entry, EstreamError, loadKeys, Reader, Writer } from "estream";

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

// Only compiled: web streams fit at both ends.
export async function overWebStreams(response: Response, output: WritableStream<Uint8Array>) {
  return [new Reader(response.body!), new Writer(output)];
}
