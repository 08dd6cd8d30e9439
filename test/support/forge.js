// A second implementation of the framing and the seal, made from docs/format.md alone. Tests use it
// to write what our own writer never would, and to redo all that an attacker without keys could.
import { createHash, createHmac, hkdfSync } from "node:crypto";
import { decodeMulti, encode } from "@msgpack/msgpack";
import xxhash from "xxhash-addon";

export const ID = {
  plainKey: 1,
  key: 2,
  encrypted: 3,
  plain: 4,
  data: 5,
  end: 6,
  eof: 7,
  error: 8,
  ours: -27,
};
const STARTS = [3, 4, 9, 10];
export const NONE = Buffer.alloc(0);

const bodyOf = ({ fields, body }) => body ?? Buffer.concat(fields.map((field) => encode(field)));
const sha256 = (...parts) => createHash("sha256").update(Buffer.concat(parts)).digest();
export const derive = (key, label) =>
  Buffer.from(hkdfSync("sha256", key, "", `estream/v1/${label}`, 32));

export const block = (id, ...fields) => ({ id, fields });
export const isStart = ({ id }) => STARTS.includes(id);
export const isKey = ({ id }) => id === ID.plainKey || id === ID.key;
export const isOurs =
  (name) =>
  ({ id, fields }) =>
    id === ID.ours && fields[0] === `estream/${name}`;

export function serialize(blocks) {
  const framed = blocks.flatMap((item) => [
    encode(item.id),
    encode(bodyOf(item).length),
    bodyOf(item),
  ]);
  return Buffer.concat([Buffer.of(2, 1), ...framed]);
}

/** For archives with the shortest integer forms and UTF-8 names. */
export function parse(archive) {
  const blocks = [];
  for (let at = 2; at < archive.length;) {
    const [id, length] = decodeMulti(archive.subarray(at));
    at += encode(id).length + encode(length).length;
    blocks.push({ id, fields: [...decodeMulti(Buffer.from(archive.subarray(at, at + length)))] });
    at += length;
  }
  return blocks;
}

export function plainStream(name, content, extra = NONE) {
  const data = Buffer.from(content);
  return [
    block(ID.plain, name, extra, 1),
    block(ID.data, data),
    block(ID.end, xxhash.XXHash64.hash(data)),
  ];
}

export const metadata = (fields) => encode({ "estream/file": 1, ...fields });

/** An unsealed archive of [name, content, metadata] entries, with no questions asked. */
export function bareArchive(...entries) {
  const streams = entries.flatMap(([name, content, fields]) =>
    plainStream(name, content, fields && metadata(fields)),
  );
  return serialize([...streams, block(ID.eof)]);
}

/** The indices from a named stream's start block to just past its end block. */
export function span(blocks, name) {
  const start = blocks.findIndex((item) => isStart(item) && item.fields[0] === name);
  return [start, blocks.findIndex((item, index) => index > start && item.id === ID.end) + 1];
}

function item(tag, bytes) {
  const head = Buffer.of(tag, 0, 0, 0, 0);
  head.writeUInt32BE(bytes.length, 1);
  return Buffer.concat([head, bytes]);
}

/** All the transcript's items but the last. Each stream's checksum is redone on the way. */
export function transcriptItems(blocks) {
  const opening = blocks.find(isOurs("seal-open"));
  const items = opening ? [item(0x80, bodyOf(opening))] : [];
  let start, data;
  for (const current of blocks) {
    if (isKey(current)) items.push(item(1, NONE));
    if (isStart(current)) [start, data] = [current, NONE];
    if (current.id === ID.data) data = Buffer.concat([data, current.fields[0]]);
    if (current.id !== ID.end) continue;
    current.fields[0] = xxhash.XXHash64.hash(data);
    const size = Buffer.alloc(8);
    size.writeBigUInt64BE(BigInt(data.length));
    const digested = start.fields.length === 3 || opening?.fields[2].length > 0;
    const stored = digested ? Buffer.concat([size, sha256(data)]) : size;
    items.push(item(start.id, bodyOf(start)), item(5, stored), item(6, bodyOf(current)));
  }
  return Buffer.concat(items);
}

/**
 * Recomputes every checksum and the transcript. `secrets` maps a key's place to a data key that the
 * forger holds, whose commitment and HMAC are then redone as well.
 */
export function recompute(blocks, secrets = {}) {
  const items = transcriptItems(blocks);
  const closing = blocks.find(isOurs("seal-close"));
  if (!closing) return serialize(blocks);
  const listSize = blocks.filter(isKey).length * 32;
  const [commitments, macs] = [2, 4].map((index) =>
    Buffer.concat([closing.fields[index]], listSize),
  );
  const held = Object.entries(secrets);
  for (const [place, secret] of held) commitments.set(derive(secret, "commitment"), place * 32);
  const transcript = sha256(items, item(0x81, commitments));
  for (const [place, secret] of held) {
    macs.set(
      createHmac("sha256", derive(secret, "seal-mac")).update(transcript).digest(),
      place * 32,
    );
  }
  closing.fields.splice(2, 3, commitments, transcript, macs);
  return serialize(blocks);
}
