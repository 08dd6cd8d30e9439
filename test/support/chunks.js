// MinLZ's framing, for tests that build a compressed stream or take one apart.
import { crc32c } from "@node-rs/crc32";
import { build, tryRead } from "./archives.js";
import { randomChunks } from "./data.js";
import { block, ID, NONE, parse, serialize } from "./forge.js";

export const ZSTD_CHUNK = 0xda;

/** The stored bytes of a stream that is not encrypted. */
export async function compress(content, options = { compress: true }) {
  const archive = await build((writer) =>
    writer.addStream("x", content, { encrypt: false, ...options }),
  );
  return Buffer.concat(
    parse(archive).flatMap(({ id, fields }) => (id === ID.data ? fields[0] : [])),
  );
}

/** Reads an archive whose one stream stores these pieces. */
export function readStored(...pieces) {
  const blocks = [
    block(9, "x", NONE, 0),
    block(ID.data, Buffer.concat(pieces)),
    block(ID.end, NONE),
    block(ID.eof),
  ];
  return tryRead(randomChunks(serialize(blocks), 0));
}

/** The content, or the error's code. */
export async function decompress(...pieces) {
  const { code, streams } = await readStored(...pieces);
  return code === "ok" ? streams[0].content : code;
}

export const bytes = (...parts) =>
  Buffer.concat(
    parts.map((part) => (typeof part === "number" ? Buffer.of(part) : Buffer.from(part))),
  );
export const little = (value, size) =>
  Array.from({ length: size }, (_, index) => Math.floor(value / 256 ** index) % 256);
export const varint = (value) =>
  value < 128 ? [value] : [(value % 128) + 128, ...varint(Math.floor(value / 128))];
export const chunk = (type, ...body) => bytes(type, little(bytes(...body).length, 3), ...body);
export const identifier = (info = 13) => chunk(0xff, "MinLz", info);
export const eof = (size) => chunk(0x20, varint(size));
export const stored = (content) => chunk(1, crc(content), content);

export function crc(content) {
  const sum = crc32c(Buffer.from(content));
  return little((((sum >>> 15) | (sum << 17)) + 0xa282ead8) >>> 0, 4);
}

export const zstdChunk = (content, ...frame) =>
  chunk(ZSTD_CHUNK, crc(content), varint(content.length), ...frame);

export function chunksOf(stream) {
  const chunks = [];
  for (let at = 0; at < stream.length;) {
    const end = at + 4 + stream.readUIntLE(at + 1, 3);
    chunks.push({ type: stream[at], body: stream.subarray(at + 4, end) });
    at = end;
  }
  return chunks;
}

/** What follows the CRC and the size in each zstd chunk. */
export const framesOf = (stream) =>
  chunksOf(stream)
    .filter(({ type }) => type === ZSTD_CHUNK)
    .map(({ body }) => body.subarray(1 + body.findIndex((byte, at) => at >= 4 && byte < 128)));
