// Formats an archive's blocks as the table that `debug` prints.
import { decodeGroup } from "../../format/group-table.js";
import { decodeMetadata, isGroupExtra } from "../../format/metadata.js";
import type { BlockInfo } from "../../jobs/inspect.js";
import { minioKeyHint, shortFingerprint } from "../../keys/key.js";
import { traitsOf } from "../../keys/kinds/traits.js";
import { count, quote } from "../../text/messages.js";
import { formatMode, formatTime } from "./listing.js";

const SHOWN_HEX = 48;

function row(offset: string, type: string, length: string, details: string): string {
  return `${offset.padStart(10)}  ${type.padEnd(11)} ${length.padStart(10)}  ${details}`.trimEnd();
}

export const TABLE_HEAD = row("offset", "block", "length", "fields");

/** Returns a row that continues the block above it, with text only in the last column. */
function remark(text: string): string {
  return row("", "", "", text);
}

function shortHex(hex: string): string {
  return hex.length > SHOWN_HEX
    ? `${hex.slice(0, SHOWN_HEX)}... (${count(hex.length / 2, "byte")})`
    : hex;
}

function describeExtra(hex: string): string[] {
  if (hex === "") return [];
  try {
    const extra = Buffer.from(hex, "hex");
    if (isGroupExtra(extra))
      return [
        `a solid group of ${count(decodeGroup(extra).flatMap(({ names }) => names).length, "name")}`,
      ];
    const metadata = decodeMetadata(extra);
    const labels = Object.entries(metadata?.labels ?? {}).map(([key, value]) =>
      quote(`${key}=${value}`),
    );
    const time = metadata?.mtime === undefined ? [] : [formatTime(metadata)];
    if (metadata)
      return [
        [
          metadata.mode === undefined ? metadata.type : formatMode(metadata),
          ...time,
          ...labels,
        ].join(" "),
      ];
  } catch {
    // If the metadata cannot be decoded, we fall through and show its bytes in hex.
  }
  return [`extra ${shortHex(hex)}`];
}

function describeStream(fields: BlockInfo["fields"]): string[] {
  const { name, realName, realExtraHex, hidden, nonce, compressed, checksum, extraHex } = fields;
  const traits = [
    nonce ? `encrypted, nonce ${nonce}` : "clear",
    compressed && "compressed",
    checksum,
  ];
  const revealed =
    realName === undefined ? " (name hidden)" : `, really ${quote(String(realName))}`;
  return [
    quote(String(name)) + (hidden ? revealed : ""),
    traits.filter(Boolean).join(", ").replace(/none$/, "no checksum"),
    ...describeExtra(String(realExtraHex ?? extraHex)),
  ];
}

function describeEnd({ stored, computed }: BlockInfo["fields"]): string[] {
  if (computed === null) return ["no checksum"];
  if (stored === computed) return [`checksum ${computed} (as computed)`];
  return [`stored   ${shortHex(String(stored))}`, `computed ${computed}`];
}

function describe({ type, id, fields }: BlockInfo): string[] {
  switch (type) {
    case "header":
      return [`version ${fields.major}.${fields.minor}`];
    case "plain-key":
      return ["stored in the clear (not shown)"];
    case "wrapped-key":
    case "recipient": {
      const [kind, fingerprint] = [String(fields.kind), String(fields.fingerprint)];
      if (fields.fingerprint === null) return ["a placeholder, as no recipient has an RSA key"];
      const { hasPublicKey, displayName } = traitsOf(kind);
      if (!hasPublicKey) return [`for ${displayName}`];
      if (fields.bits === null) return [`for ${shortFingerprint(fingerprint)} (${displayName})`];
      const owner = minioKeyHint([fingerprint]) ? ", MinIO's own key" : "";
      return [`for ${shortFingerprint(fingerprint)} (${displayName} ${fields.bits}${owner})`];
    }
    case "stream":
      return describeStream(fields);
    case "data":
      return [
        count(Number(fields.size), "byte") +
          (Number(fields.blocks) > 1 ? ` in ${count(Number(fields.blocks), "block")}` : ""),
      ];
    case "end":
      return describeEnd(fields);
    case "error":
      return [quote(String(fields.message))];
    case "seal-open":
      return [
        fields.signed
          ? `signed by ${shortFingerprint(String(fields.signer ?? "an invalid key"))}`
          : "unsigned",
      ];
    case "seal-close": {
      const transcript = `transcript ${shortFingerprint(String(fields.transcript))}`;
      const signature = fields.signature
        ? [`signature ${shortFingerprint(String(fields.signature))}...`]
        : [];
      return [`${count(Number(fields.keys), "key")}, ${transcript}...`, ...signature];
    }
    case "index":
      return [fields.streams === null ? "damaged" : count(Number(fields.streams), "stream")];
    case "index-locator":
      return [`index of ${count(Number(fields.indexSize), "byte")}, seal of ${fields.sealSize}`];
    case "skippable":
      return [`id ${id}`];
    default:
      return [];
  }
}

/** Returns the table rows for one block. */
export function blockLines(block: BlockInfo): string[] {
  const [first = "", ...rest] = describe(block);
  return [
    row(String(block.offset), block.type.replace("index-", ""), String(block.length), first),
    ...rest.map(remark),
  ];
}

/** Returns the rows that show, in hex, the bytes at which parsing stopped. */
export function stopLines(offset: number, bytes: Buffer): string[] {
  const pairs = bytes.toString("hex").match(/.{1,28}/g) ?? ["(end of input)"];
  const [first, ...rest] = pairs.map((line) =>
    bytes.length > 0 ? line.replace(/..(?!$)/g, "$& ") : line,
  );
  return [row(String(offset), "stopped", "", first), ...rest.map(remark)];
}

/**
 * Returns the row for a range of bytes that was skipped after damage ("gap"), or that belongs to an
 * archive stored inside a stream ("inner").
 */
export function rangeLine(type: "gap" | "inner", start: number, end: number): string {
  const meaning = type === "gap" ? "passed over" : "the blocks of an archive inside a stream";
  return row(String(start), type, String(end - start), `${meaning}, up to byte ${end}`);
}
