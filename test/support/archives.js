import { Writable } from "node:stream";
import { EstreamError, inspect, Reader, replaceKeys, Writer } from "estream";

/** A Node stream that keeps the very chunks it is given. */
export function collector() {
  const chunks = [];
  const stream = new Writable({
    write(chunk, _encoding, done) {
      chunks.push(chunk);
      done();
    },
  });
  return Object.assign(stream, { bytes: () => Buffer.concat(chunks) });
}

export async function build(fill, options) {
  const output = collector();
  const writer = new Writer(output, options);
  await fill(writer);
  await writer.close();
  return output.bytes();
}

/** The whole streams, and the error that followed them if any. Anything but ours is rethrown. */
export async function tryRead(input, options) {
  const streams = [];
  const reader = new Reader(input, options);
  try {
    for await (const entry of reader) {
      streams.push({ ...entry, content: entry.locked ? undefined : await entry.bytes() });
    }
    return { streams, code: "ok", proof: reader.proof };
  } catch (error) {
    if (!(error instanceof EstreamError)) throw error;
    return { streams, code: error.code, error };
  }
}

/** Each stream's text by its name, or undefined for a locked one. */
export async function texts(input, options) {
  const { streams, error } = await tryRead(input, options);
  if (error) throw error;
  return Object.fromEntries(streams.map(({ name, content }) => [name, content?.toString()]));
}

export async function rekeyed(input, options) {
  const output = collector();
  const counts = await replaceKeys(input, output, options);
  return { bytes: output.bytes(), counts };
}

/** Each block with its bytes, the header included. Faults are ignored. */
export async function blocksOf(archive) {
  const blocks = [];
  await inspect(archive, (block) => blocks.push(block)).catch(() => {});
  return blocks.map((block, index) => ({
    ...block,
    raw: archive.subarray(block.offset, blocks[index + 1]?.offset),
  }));
}

export const join = (blocks) => Buffer.concat(blocks.map((block) => block.raw));
