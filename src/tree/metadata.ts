import type { BigIntStats } from "node:fs";
import { Decoder, Encoder } from "@msgpack/msgpack";
import { EstreamError } from "../errors.js";
import { newerVersionError } from "../format/blocks.js";
import { encodeFields } from "../format/fields.js";
import { lazy } from "../runtime.js";
import { startsWith } from "../text/bytes.js";

const FILE_TYPES = ["file", "directory", "symlink"] as const;
export type FileType = (typeof FILE_TYPES)[number];

export interface Metadata {
  type: FileType;
  mode?: number;
  /** Microseconds since 1970. */
  mtime?: number;
  labels?: Record<string, string>;
  /** What compressed it, which only a key would show otherwise. Readers go by the data, not by this. */
  codec?: string;
}

const MARKER = "estream/file";
const VERSION = 1;
const MAX_SIZE = 64 << 10;
/** Permissions and the sticky bit. Setuid and setgid are neither stored nor restored. */
export const MODE_BITS = 0o1777;

const markerBytes = encodeFields([{ str: Buffer.from(MARKER) }]);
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

export function encodeMetadata({ type, mode, mtime, labels, codec }: Metadata): Buffer {
  const extra = encoder().encodeSharedRef({ [MARKER]: VERSION, type, mode, mtime, labels, codec });
  checkSize(extra);
  return Buffer.from(extra);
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
  const isSmallMap = (extra[0] & 0xf0) === 0x80;
  if (!isSmallMap || !startsWith(extra, markerBytes, 1)) return undefined;
  const { [MARKER]: version, type, mode, mtime, labels, codec } = decodeMap(extra);
  if (version !== VERSION) throw newerVersionError("a file's metadata");
  const valid =
    FILE_TYPES.includes(type as FileType) &&
    (mode === undefined || Number.isInteger(mode)) &&
    (mtime === undefined || Number.isFinite(mtime)) &&
    (labels === undefined || isLabels(labels));
  if (!valid) throw invalid();
  const bits = mode === undefined ? undefined : (mode as number) & MODE_BITS;

  return {
    type: type as FileType,
    mode: bits,
    mtime: mtime as number | undefined,
    labels,
    ...(typeof codec === "string" && { codec }),
  };
}

/** What a stream is on disk. Other writers mark a folder only by the slash that ends its name. */
export function describeStream(name: string, extra: Buffer): Metadata {
  return decodeMetadata(extra) ?? { type: name.endsWith("/") ? "directory" : "file" };
}

export function modifiedAt(metadata: Metadata | undefined): Date | undefined {
  const date = new Date(Math.floor((metadata?.mtime ?? NaN) / 1000));
  return Number.isNaN(date.getTime()) ? undefined : date;
}
