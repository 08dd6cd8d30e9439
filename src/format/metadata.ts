import { Decoder, Encoder } from "@msgpack/msgpack";
import { EstreamError } from "../errors.js";
import { lazy } from "../runtime.js";
import { startsWith } from "../text/bytes.js";
import { newerVersionError } from "./blocks.js";
import { encodeFields, FieldReader } from "./fields.js";

export const FILE_TYPES = ["file", "directory", "symlink"] as const;
export type FileType = (typeof FILE_TYPES)[number];

export interface Metadata {
  type: FileType;
  mode?: number;
  /** Microseconds since 1970. */
  mtime?: number;
  /** The nanoseconds past that microsecond. */
  nanos?: number;
  /** Of the content. It is only a claim, which no guard may trust. */
  size?: number;
  labels?: Record<string, string>;
  /** What compressed it, which only a key would show otherwise. Readers go by the data, not by this. */
  codec?: string;
}

const MARKER = "estream/file";
/** All of a solid archive has other versions, so that a release that knows no groups unpacks none of it. */
const [VERSION, GROUP_VERSION, SOLID_VERSION] = [1, 2, 3];
/** A group's labels are repeated for each of its files in a listing. */
const MAX_GROUP_LABELS = 4096;
const MAX_SIZE = 64 << 10;
/** Permissions and the sticky bit. Setuid and setgid are neither stored nor restored. */
export const MODE_BITS = 0o1777;

const markerBytes = encodeFields([{ str: Buffer.from(MARKER) }]);
const encoder = lazy(() => new Encoder({ ignoreUndefined: true }));
// Without a limit, the decoder would allocate any length that an array declares.
const decoder = lazy(() => new Decoder({ maxArrayLength: 256 }));

function checkSize(extra: Uint8Array): void {
  if (extra.length <= MAX_SIZE) return;
  throw new EstreamError("too-large", "a file's metadata and labels are past the limit of 64 KiB");
}

export function encodeMetadata(
  { type, mode, mtime, nanos, size, labels, codec }: Metadata,
  isSolid = false,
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

export function encodeGroupExtra(table: Buffer, labels: Metadata["labels"]): Buffer {
  checkGroupLabels(encoder().encodeSharedRef({ labels }).length - 1);
  return Buffer.from(encoder().encodeSharedRef({ [MARKER]: GROUP_VERSION, table, labels }));
}

function invalid(): EstreamError {
  return new EstreamError("malformed", "a file's metadata is invalid");
}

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

function isMarked(extra: Buffer): boolean {
  const isSmallMap = (extra[0] & 0xf0) === 0x80;
  return isSmallMap && startsWith(extra, markerBytes, 1);
}

export function isGroupExtra(extra: Buffer): boolean {
  return extra[1 + markerBytes.length] === GROUP_VERSION && isMarked(extra);
}

/** The table is cut out first, so that the decoder never sees more than it does of a file's metadata. */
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

/** Returns undefined if the extra is not our file metadata. */
export function decodeMetadata(extra: Buffer): Metadata | undefined {
  if (!isMarked(extra)) return undefined;
  checkSize(extra);
  const { [MARKER]: version, type, mode, mtime, labels, codec, nanos, size } = decodeMap(extra);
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

/** What a stream is on disk. Other writers mark a folder only by the slash that ends its name. */
export function describeStream(name: string, extra: Buffer): Metadata {
  return decodeMetadata(extra) ?? { type: name.endsWith("/") ? "directory" : "file" };
}

export function modifiedAt(metadata: Metadata | undefined): Date | undefined {
  const date = new Date(Math.floor((metadata?.mtime ?? NaN) / 1000));
  return Number.isNaN(date.getTime()) ? undefined : date;
}
