// A second implementation of the index, made from docs/format.md alone.
import { deflateSync, inflateSync } from "node:zlib";
import { block, ID, isKey, isOurs, isStart, serialize, transcriptItems } from "./forge.js";

export const isIndex = (one) => isOurs("index")(one) || isOurs("index-locator")(one);
export const withoutIndex = (blocks) => blocks.filter((one) => !isIndex(one));
export const sizeOf = (...blocks) => serialize(blocks).length - 2;

function numbers(values) {
  const bytes = Buffer.alloc(6 * values.length);
  values.forEach((value, at) => bytes.writeUIntBE(value, 6 * at, 6));
  return bytes;
}

export const piece = ({ spans, items }) =>
  block(
    ID.ours,
    "estream/index",
    1,
    spans.length,
    deflateSync(Buffer.concat([numbers(spans), items])),
  );

export const locator = (pieces, closing) =>
  block(ID.ours, "estream/index-locator", 1, numbers([sizeOf(...pieces), sizeOf(closing)]));

/** The spans and items that an archive's pieces hold. */
export function readIndex(blocks) {
  const [spans, items] = [[], []];
  for (const { fields } of blocks.filter(isOurs("index"))) {
    const content = inflateSync(fields[3]);
    for (let at = 0; at < fields[2]; at++) spans.push(content.readUIntBE(6 * at, 6));
    items.push(content.subarray(6 * fields[2]));
  }
  return { spans, items: Buffer.concat(items) };
}

/** The spans and items that an archive's pieces should hold. */
export function indexFor(blocks) {
  const spans = [];
  let measuring = false;
  for (const one of withoutIndex(blocks)) {
    if (isStart(one)) measuring = spans.push(0) > 0;
    if (isKey(one) || isOurs("seal-close")(one)) measuring = false;
    if (measuring) spans[spans.length - 1] += sizeOf(one);
  }
  return { spans, items: transcriptItems(blocks) };
}

/** The archive with this index in place of its own. With no closing block, it gets none. */
export function withIndex(blocks, index = indexFor(blocks)) {
  const rest = withoutIndex(blocks);
  const at = rest.findIndex(isOurs("seal-close"));
  if (at < 0) return serialize(rest);
  const pieces = [piece(index)];
  const closed = rest.toSpliced(at, 0, ...pieces);
  return serialize(closed.toSpliced(-1, 0, locator(pieces, rest[at])));
}
