import { build } from "./archives.js";
import { noise } from "./data.js";
import {
  block,
  ID,
  isKey,
  isOurs,
  isStart,
  metadata,
  plainStream,
  recompute,
  span,
} from "./forge.js";
import { keys } from "./keys.js";
import { keyBlock, sio } from "./sio.js";

export function sealedSample(options) {
  const extra = metadata({ type: "file", mode: 0o644 });
  return build(async (writer) => {
    await writer.addKey(keys.a);
    await writer.addStream("secret", "pay 100", { extra });
    await writer.addStream("notice", "in the clear", { extra, encrypt: false });
    await writer.addStream("last", "the end", { extra });
  }, options);
}

const forgersKey = noise(32, "forger");
const take = (blocks, name) => {
  const [start, end] = span(blocks, name);
  return blocks.splice(start, end - start);
};
const startOf = (blocks, name) => blocks[span(blocks, name)[0]];
const append = (blocks, added) =>
  blocks.splice(blocks.findIndex(isOurs("seal-close")), 0, ...added);
const edit = (change, secrets) => (blocks) => {
  change(blocks);
  return recompute(blocks, secrets);
};

function duplicate(blocks, name) {
  append(blocks, blocks.slice(...span(blocks, name)));
}

function reencrypt(blocks, name) {
  const [start] = span(blocks, name);
  blocks[start + 1].fields[0] = sio(forgersKey, blocks[start].fields[3], "pay 900");
}

function substituteKey(blocks) {
  blocks[blocks.findIndex(isKey)] = keyBlock(forgersKey, keys.a);
  for (const name of ["secret", "last"]) reencrypt(blocks, name);
}

function insertKey(blocks, key) {
  blocks.splice(span(blocks, "last")[0], 0, key);
  reencrypt(blocks, "last");
}

function strip(blocks, ...names) {
  for (const name of names) blocks.splice(blocks.findIndex(isOurs(name)), 1);
}

/** What someone without a private key can do to `sealedSample`'s blocks, all digests redone. */
export const TAMPERINGS = {
  "a rename": edit((blocks) => (startOf(blocks, "secret").fields[0] = "public")),
  "a rename onto another stream": edit((blocks) => (startOf(blocks, "last").fields[0] = "secret")),
  "a rename out of the destination": edit(
    (blocks) => (startOf(blocks, "secret").fields[0] = "../out"),
  ),
  "a mode change": edit(
    (blocks) => (startOf(blocks, "secret").fields[1] = metadata({ type: "file", mode: 0o777 })),
  ),
  "a file turned into a symlink": edit(
    (blocks) => (startOf(blocks, "notice").fields[1] = metadata({ type: "symlink" })),
  ),
  "a file turned into a folder": edit(
    (blocks) => (startOf(blocks, "notice").fields[1] = metadata({ type: "directory" })),
  ),
  "metadata made invalid": edit(
    (blocks) => (startOf(blocks, "notice").fields[1] = metadata({ type: "door" })),
  ),
  "a stream dropped": edit((blocks) => take(blocks, "secret")),
  "an encrypted stream duplicated": edit((blocks) => duplicate(blocks, "secret")),
  "a clear stream duplicated": edit((blocks) => duplicate(blocks, "notice")),
  "streams reordered": edit((blocks) => append(blocks, take(blocks, "secret"))),
  "a stream added": edit((blocks) => append(blocks, plainStream("extra", "planted"))),
  "a stream added after the seal": edit((blocks) =>
    blocks.splice(-1, 0, ...plainStream("extra", "planted")),
  ),
  "a clear stream edited": edit(
    (blocks) => (blocks[span(blocks, "notice")[0] + 1].fields[0] = Buffer.from("in the CLEAR")),
  ),
  "a stream under an inserted key": edit(
    (blocks) => insertKey(blocks, keyBlock(forgersKey, keys.a)),
    { 1: forgersKey },
  ),
  "a stream under an inserted plain key": edit(
    (blocks) => insertKey(blocks, block(ID.plainKey, forgersKey)),
    { 1: forgersKey },
  ),
  "streams under a substituted key": edit(substituteKey),
  "the seal stripped": edit((blocks) => strip(blocks, "seal-open", "seal-close")),
  "the opening block stripped": edit((blocks) => strip(blocks, "seal-open")),
  "the closing block stripped": edit((blocks) => strip(blocks, "seal-close")),
  "the seal stripped, and the nonces unmarked": edit((blocks) => {
    strip(blocks, "seal-open", "seal-close");
    for (const { fields } of blocks.filter(isStart)) fields[3]?.fill(0, 5);
  }),
};
