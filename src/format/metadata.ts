// Encodes and decodes the metadata that we keep in the "extra" field of a stream's start block: a
// file's type, mode, time and labels, or a solid group's table of files.
import { Decoder, Encoder } from "@msgpack/msgpack";
import { EstreamError } from "../errors.js";
import { lazy } from "../runtime.js";
import { startsWith } from "../text/bytes.js";
import { newerVersionError } from "./blocks.js";
import {
  encodeFields,
  type Field,
  FieldReader,
  fieldsWidth,
  integerWidth,
  readInteger,
  write64,
  writeFields,
} from "./fields.js";

export const FILE_TYPES = ["file", "directory", "symlink"] as const;
export type FileType = (typeof FILE_TYPES)[number];

export interface Metadata {
  type: FileType;
  mode?: number;
  /** The modification time, in microseconds since 1970. */
  mtime?: number;
  /** The nanoseconds (0 to 999) to add to `mtime`. */
  nanos?: number;
  /**
   * The size of the content, as the writer stated it. It may be false, so no safety check may rely
   * on it.
   */
  size?: number;
  labels?: Record<string, string>;
  /**
   * The name of the compression codec, stored so that it can be shown without a key. It is only for
   * display: decompression detects the codec from the data itself.
   */
  codec?: string;
}

const MARKER = "estream/file";
/**
 * The version numbers of an extra. In a solid archive, groups have `GROUP_VERSION` and all other
 * streams have `SOLID_VERSION`. A release that cannot read groups then refuses every stream, and
 * does not unpack just a part of the archive.
 */
const [VERSION, GROUP_VERSION, SOLID_VERSION] = [1, 2, 3];
/**
 * The size limit for a group's labels. It is low, because a listing repeats the labels for each
 * file of the group.
 */
const MAX_GROUP_LABELS = 4096;
const MAX_SIZE = 64 << 10;
/**
 * The bits of a mode that we keep: the permissions and the sticky bit. Setuid and setgid are
 * neither stored nor restored.
 */
export const MODE_BITS = 0o1777;

const markerBytes = encodeFields([{ str: Buffer.from(MARKER) }]);
const encoder = lazy(() => new Encoder({ ignoreUndefined: true }));
// The array length is limited, because the decoder would otherwise allocate an array of any length
// that the input declares.
const decoder = lazy(() => new Decoder({ maxArrayLength: 256 }));

function checkSize(extra: Uint8Array): void {
  if (extra.length <= MAX_SIZE) return;
  throw new EstreamError("too-large", "a file's metadata and labels are past the limit of 64 KiB");
}

/**
 * Returns the extra for one file, folder or symlink. `isSolid` says whether its stream is part of a
 * solid archive. Throws if the extra would be longer than 64 KiB.
 */
export function encodeMetadata(metadata: Metadata, isSolid = false): Buffer {
  const { type, mode, mtime = 0, nanos, size, labels, codec } = metadata;
  // Running the MessagePack encoder for each file would make packing a tree a sixth slower. So the usual
  // extra, which has no labels and a time that takes 8 bytes, is copied from a template.
  const isUsual = !labels && mode !== undefined && Number.isSafeInteger(mtime) && mtime >= 2 ** 32;
  if (!isUsual || isSolid || (size ?? 0) >= 2 ** 32) return encodeMap(metadata, isSolid);
  const template = (templates[type][mode] ??= encodeMap({ type, mode, mtime: 2 ** 32 }, false));
  const rest: Field[] = [];
  if (nanos) rest.push(textField("nanos"), nanos);
  if (size !== undefined) rest.push(textField("size"), size);
  if (codec !== undefined) rest.push(textField("codec"), textField(codec));
  const extra = Buffer.allocUnsafe(template.length + fieldsWidth(rest));
  extra.set(template);
  // The map's first byte holds its number of keys.
  extra[0] += rest.length / 2;
  writeFields(extra, write64(extra, template.length - 8, mtime), rest);
  return extra;
}

/** For each type and mode, an extra whose last 8 bytes are the mtime. */
const templates: Record<FileType, Buffer[]> = { file: [], directory: [], symlink: [] };
const textFields: Record<string, Field> = {};

function textField(text: string): Field {
  return (textFields[text] ??= { str: Buffer.from(text) });
}

function encodeMap(
  { type, mode, mtime, nanos, size, labels, codec }: Metadata,
  isSolid: boolean,
): Buffer {
  const extra = encoder().encodeSharedRef({
    [MARKER]: isSolid ? SOLID_VERSION : VERSION,
    type,
    mode,
    mtime,
    labels,
    nanos: nanos || undefined,
    size,
    codec,
  });
  checkSize(extra);
  return Buffer.from(extra);
}

function checkGroupLabels(size: number): void {
  if (size > MAX_GROUP_LABELS)
    throw new EstreamError("too-large", "a solid group's labels are past the limit of 4 KiB");
}

/** Returns the extra for a solid group. Throws if the labels take more than 4 KiB. */
export function encodeGroupExtra(table: Buffer, labels: Metadata["labels"]): Buffer {
  checkGroupLabels(encoder().encodeSharedRef({ labels }).length - 1);
  return Buffer.from(encoder().encodeSharedRef({ [MARKER]: GROUP_VERSION, table, labels }));
}

function invalid(): EstreamError {
  return new EstreamError("malformed", "a file's metadata is invalid");
}

/** Returns whether `value` is an integer from 0 to `most`. */
export function isCount(value: unknown, most = Number.MAX_SAFE_INTEGER): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) <= most;
}

function isLabels(value: unknown): value is Record<string, string> {
  if (typeof value !== "object" || value === null) return false;
  const isMap = Object.getPrototypeOf(value) === Object.prototype;
  return isMap && Object.values(value).every((label) => typeof label === "string");
}

function decodeMap(extra: Buffer): Record<string, unknown> {
  try {
    return decoder().decode(extra) as Record<string, unknown>;
  } catch {
    throw invalid();
  }
}

const str = (text: string): { str: Buffer } => ({ str: Buffer.from(text) });
const usualStart = encodeFields([str(MARKER), VERSION, str("type"), str("file")]);
const usualKeys = ["mode", "mtime", "nanos", "size"].map((key) => ({
  key,
  bytes: encodeFields([str(key)]),
}));

/**
 * Returns what `decodeMap` would for the extra of a usual file, which has only integers after its type,
 * and undefined for any other extra. The general decoder would slow down a tree of small files noticeably.
 */
function decodeUsualMap(extra: Buffer): Record<string, unknown> | undefined {
  if (!startsWith(extra, usualStart, 1)) return undefined;
  const map: Record<string, unknown> = { [MARKER]: VERSION, type: "file" };
  let at = 1 + usualStart.length;
  let keyCount = 2;
  for (const { key, bytes } of usualKeys) {
    if (!startsWith(extra, bytes, at)) continue;
    at += bytes.length;
    const width = integerWidth(extra[at]);
    if (width === 0 || at + width > extra.length) return undefined;
    map[key] = readInteger(extra, at);
    at += width;
    keyCount++;
  }
  return at === extra.length && extra[0] === 0x80 + keyCount ? map : undefined;
}

function isMarked(extra: Buffer): boolean {
  const isSmallMap = (extra[0] & 0xf0) === 0x80;
  return isSmallMap && startsWith(extra, markerBytes, 1);
}

export function isGroupExtra(extra: Buffer): boolean {
  return extra[1 + markerBytes.length] === GROUP_VERSION && isMarked(extra);
}

/**
 * Returns the encoded table and the labels from a solid group's extra, or throws if the extra is
 * invalid. The table may be large, so it is cut out first and only the small remainder goes to the
 * msgpack decoder.
 */
export function decodeGroupExtra(extra: Buffer): { table: Buffer; labels: Metadata["labels"] } {
  const fields = new FieldReader(extra, 2 + markerBytes.length);
  if (fields.str("table").toString() !== "table") throw invalid();
  const table = fields.bin("table");
  const rest = extra.subarray(table.byteOffset - extra.byteOffset + table.length);
  checkGroupLabels(rest.length);
  const { labels } = decodeMap(Buffer.concat([Buffer.of(extra[0] - 2), rest]));
  if (labels !== undefined && !isLabels(labels)) throw invalid();
  return { table, labels };
}

/**
 * Returns the file metadata in `extra`, or undefined if `extra` does not start with our marker.
 * Throws if it has the marker but is invalid, too large or of an unknown version.
 */
export function decodeMetadata(extra: Buffer): Metadata | undefined {
  if (!isMarked(extra)) return undefined;
  checkSize(extra);
  const {
    [MARKER]: version,
    type,
    mode,
    mtime,
    labels,
    codec,
    nanos,
    size,
  } = decodeUsualMap(extra) ?? decodeMap(extra);
  if (version !== VERSION && version !== SOLID_VERSION)
    throw newerVersionError("a file's metadata");
  const valid =
    FILE_TYPES.includes(type as FileType) &&
    (mode === undefined || Number.isInteger(mode)) &&
    (mtime === undefined || Number.isFinite(mtime)) &&
    (labels === undefined || isLabels(labels));
  if (!valid) throw invalid();
  const bits = mode === undefined ? undefined : (mode as number) & MODE_BITS;

  const metadata: Metadata = {
    type: type as FileType,
    mode: bits,
    mtime: mtime as number | undefined,
    labels,
  };
  if (typeof codec === "string") metadata.codec = codec;
  if (isCount(nanos, 999)) metadata.nanos = nanos;
  if (isCount(size)) metadata.size = size;
  return metadata;
}

/**
 * Returns a stream's metadata. Streams from other programs have none, and count as a folder if the
 * name ends in a slash, and otherwise as a file.
 */
export function describeStream(name: string, extra: Buffer): Metadata {
  return decodeMetadata(extra) ?? { type: name.endsWith("/") ? "directory" : "file" };
}

/** Returns the modification time, or undefined if there is none or a Date cannot hold it. */
export function modifiedAt(metadata: Metadata | undefined): Date | undefined {
  const date = new Date(Math.floor((metadata?.mtime ?? NaN) / 1000));
  return Number.isNaN(date.getTime()) ? undefined : date;
}
