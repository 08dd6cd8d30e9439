import type { BigIntStats } from "node:fs";
import { Decoder, Encoder } from "@msgpack/msgpack";
import { EstreamError } from "../errors.js";
import { newerVersionError } from "../format/blocks.js";
import { encodeFields } from "../format/fields.js";
import { lazy } from "../lazy.js";
import { startsWith } from "../text/bytes.js";

const FILE_TYPES = ["file", "directory", "symlink"] as const;
export type FileType = (typeof FILE_TYPES)[number];

export interface Metadata {
  type: FileType;
  mode?: number;
  /** Microseconds since 1970. */
  mtime?: number;
  labels?: Record<string, string>;
}

const MARKER = "estream/file";
const VERSION = 1;
const MAX_SIZE = 64 << 10;
/** Permissions and the sticky bit. Setuid and setgid are neither stored nor restored. */
export const MODE_BITS = 0o1777;

const markerBytes = encodeFields([{ str: Buffer.from(MARKER) }]);
const usualExtras: Record<FileType, Buffer[]> = { file: [], directory: [], symlink: [] };
let lastFileMode = 0o644;
const encoder = lazy(() => new Encoder({ ignoreUndefined: true }));
// Without a limit, the decoder would allocate any length that an array declares.
const decoder = lazy(() => new Decoder({ maxArrayLength: 256 }));

/** Windows has only a read-only flag, which Node shows as 0444 or 0666 and which a folder ignores. */
function fromWindowsMode(type: FileType, mode: number): number {
  return { file: mode & 0o644, directory: 0o755, symlink: 0o777 }[type];
}

export function metadataOf(type: FileType, stats: BigIntStats): Metadata {
  const nanoseconds = stats.mtimeNs;
  const mtime = Number((nanoseconds < 0n ? nanoseconds - 999n : nanoseconds) / 1000n);
  const mode = Number(stats.mode) & MODE_BITS;
  return { type, mode: process.platform === "win32" ? fromWindowsMode(type, mode) : mode, mtime };
}

function checkSize(extra: Uint8Array): void {
  if (extra.length <= MAX_SIZE) return;
  throw new EstreamError("too-large", "a file's metadata and labels are past the limit of 64 KiB");
}

export function encodeMetadata(metadata: Metadata, labels?: Metadata["labels"]): Buffer {
  const { type, mode, mtime } = metadata;
  if (labels || mode === undefined || !isWide(mtime))
    return encodeMap({ type, mode, mtime, labels });
  const extra = Buffer.from(usualExtra(type, mode));
  extra.writeUInt32BE(Math.floor(mtime / 2 ** 32), extra.length - 8);
  extra.writeUInt32BE(mtime >>> 0, extra.length - 4);
  return extra;
}

function encodeMap(metadata: Metadata): Buffer {
  const extra = encoder().encodeSharedRef({ [MARKER]: VERSION, ...metadata });
  checkSize(extra);
  return Buffer.from(extra);
}

/** Whether MessagePack writes this time as an 8-byte integer, as it does past 2^32 µs (72 minutes). */
function isWide(mtime: number | undefined): mtime is number {
  return Number.isSafeInteger(mtime) && mtime! >= 2 ** 32;
}

/** Most extras differ only in their last 8 bytes, the mtime, so the rest is encoded once. */
function usualExtra(type: FileType, mode: number): Buffer {
  return (usualExtras[type][mode] ??= encodeMap({ type, mode, mtime: 2 ** 32 }));
}

function decodeUsual(extra: Buffer): Metadata | undefined {
  const usual = usualExtra("file", lastFileMode);
  const mtimeAt = usual.length - 8;
  if (extra.length !== usual.length) return undefined;
  for (let at = 0; at < mtimeAt; at++) if (extra[at] !== usual[at]) return undefined;
  const mtime = extra.readUInt32BE(mtimeAt) * 2 ** 32 + extra.readUInt32BE(mtimeAt + 4);
  return isWide(mtime) ? { type: "file", mode: lastFileMode, mtime, labels: undefined } : undefined;
}

function invalid(): EstreamError {
  return new EstreamError("malformed", "a file's metadata is invalid");
}

function isLabels(value: unknown): value is Record<string, string> {
  if (typeof value !== "object" || value === null) return false;
  const isMap = Object.getPrototypeOf(value) === Object.prototype;
  return isMap && Object.values(value).every((label) => typeof label === "string");
}

function decodeMap(extra: Buffer): Record<string, unknown> {
  checkSize(extra);
  try {
    return decoder().decode(extra) as Record<string, unknown>;
  } catch {
    throw invalid();
  }
}

/** Returns undefined if the extra is not our file metadata. */
export function decodeMetadata(extra: Buffer): Metadata | undefined {
  const usual = decodeUsual(extra);
  if (usual) return usual;
  const isSmallMap = (extra[0] & 0xf0) === 0x80;
  if (!isSmallMap || !startsWith(extra, markerBytes, 1)) return undefined;
  const { [MARKER]: version, type, mode, mtime, labels } = decodeMap(extra);
  if (version !== VERSION) throw newerVersionError("a file's metadata");
  const valid =
    FILE_TYPES.includes(type as FileType) &&
    (mode === undefined || Number.isInteger(mode)) &&
    (mtime === undefined || Number.isFinite(mtime)) &&
    (labels === undefined || isLabels(labels));
  if (!valid) throw invalid();
  const bits = mode === undefined ? undefined : (mode as number) & MODE_BITS;
  if (type === "file") lastFileMode = bits ?? lastFileMode;
  return { type: type as FileType, mode: bits, mtime: mtime as number | undefined, labels };
}

/** What a stream is on disk. Other writers mark a folder only by the slash that ends its name. */
export function describeStream(name: string, extra: Buffer): Metadata {
  return decodeMetadata(extra) ?? { type: name.endsWith("/") ? "directory" : "file" };
}

export function modifiedAt(metadata: Metadata | undefined): Date | undefined {
  const date = new Date(Math.floor((metadata?.mtime ?? NaN) / 1000));
  return Number.isNaN(date.getTime()) ? undefined : date;
}
