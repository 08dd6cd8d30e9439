// The small-file fast path of pack: one task packs a group of files and folders. It stops at the first
// item that is large or fails, and the general path then packs that item or reports its error.
import { closeSync, readSync } from "node:fs";
import {
  GroupEncoder,
  type GroupSettings,
  MAX_GROUPED_FILE,
  type StreamPlan,
} from "../../archive/write/stream-encoder.js";
import { type Codec, compressWhole } from "../../codec/compress.js";
import { attempt } from "../../errors.js";
import { encodeTable, GROUP_NAME, type Member } from "../../format/group-table.js";
import {
  encodeGroupExtra,
  encodeMetadata,
  type Metadata,
  MODE_BITS,
} from "../../format/metadata.js";
import { allocateForIo, GROUP_BUFFER_SIZE, GROUP_SIZE } from "../../io/buffer-pool.js";
import { nativeKernel } from "../../kernel.js";
import { lazy } from "../../runtime.js";
import type { FileTime } from "../../system/times.js";
import { copyBytes, EMPTY, textToBytes } from "../../text/bytes.js";
import type { Work } from "../../threads/pool.js";
import { groupDeadline } from "../../threads/task.js";
import { linkTarget } from "./open-item.js";
import {
  changeSince,
  fileSettledAt,
  metadataOf,
  openRegularFile,
  readingFlags,
  settledAt,
} from "./steady-file.js";

export interface StreamSettings {
  labels: Metadata["labels"];
  checksumType: number;
  compress: Codec | false;
  hideNames: boolean;
  solid: boolean;
  /** Stands for every file's own. */
  time: FileTime | undefined;
}

export interface GroupRequest extends StreamSettings, GroupSettings {
  dereference: boolean;
  /** The inode numbers of files to leave to the general path. */
  avoid: number[];
  /** The first item's position in the walk, from which its nonce is made. */
  first: number;
  /** A file has its path, and a folder its metadata. */
  items: [name: string, source: string | Metadata, encrypt: boolean][];
}

export interface PackedGroup {
  count: number;
  /** The total size of the files on disk. */
  size: number;
  end: number;
  itemsEnd: number;
  /** How many bytes of the output each stream takes. */
  spans: number[];
}

const content = lazy(() => allocateForIo(GROUP_BUFFER_SIZE));

export function planStream(
  name: string,
  metadata: Metadata,
  encrypt: boolean,
  settings: StreamSettings,
): StreamPlan {
  const { hideNames, checksumType } = settings;
  const hideName = hideNames && encrypt;
  // Every stream has the same labels, so one in the clear would give them all away.
  const labels = hideNames && !hideName ? undefined : settings.labels;
  // The compression flag is visible, so all hidden streams get it, or it would reveal their type.
  const compress = (metadata.type === "file" || hideName) && settings.compress;
  const { mtime, nanos } = settings.time ?? metadata;
  // This runs for each file, and a spread is slow.
  const extra = encodeMetadata(
    {
      type: metadata.type,
      mode: metadata.mode,
      mtime,
      nanos,
      labels,
      size: compress ? metadata.size : undefined,
      codec: compress ? compress.name : undefined,
    },
    settings.solid,
  );
  return { name: textToBytes(name), extra, checksumType, encrypt, hideName, compress };
}

export const packGroupWork: Work<GroupRequest, PackedGroup> = {
  name: "pack group",
  run(request, transcriptItems, blocks) {
    const encoder = new GroupEncoder(request, blocks, transcriptItems);
    const overdue = groupDeadline();
    const packed: PackedGroup = { count: 0, size: 0, end: 0, itemsEnd: 0, spans: [] };
    try {
      for (const [name, source, encrypt] of request.items) {
        const file =
          typeof source === "string"
            ? readSmallFile(source, request.dereference, content().subarray(0, MAX_GROUPED_FILE))
            : undefined;
        const metadata = typeof source === "string" ? file : source;
        if (!metadata || (file && request.avoid.includes(file.inode))) break;
        const bytes = file ? content().subarray(0, file.size) : EMPTY;
        const plan = planStream(name, metadata, encrypt, request);
        if (!encoder.add(plan, bytes, request.first + packed.count)) break;
        packed.count++;
        packed.size += bytes.length;
        packed.spans.push(encoder.end - packed.end);
        packed.end = encoder.end;
        packed.itemsEnd = encoder.itemsEnd;
        if (overdue()) break;
      }
    } catch {
      // The general path retries this item, and reports the error.
    }
    return packed;
  },
};

interface SmallFile extends Metadata {
  size: number;
  /** Rounded, if it is past 2^53. */
  inode: number;
}

/** Filled by `peekFile`: size, inode, mode, mtime in s and ns, ctime in ms, and blocks. */
const facts = new Float64Array(7);

function readThroughNode(
  path: string,
  dereference: boolean,
  target: Buffer,
): SmallFile | undefined {
  const [fd, stats] = openRegularFile(path, dereference);
  try {
    const size = Number(stats.size);
    if (size >= target.length || fileSettledAt(stats) > Date.now()) return undefined;
    if (readSync(fd, target, 0, size + 1, null) !== size || changeSince(stats, fd))
      return undefined;
    return { ...metadataOf("file", stats), size, inode: Number(stats.ino) };
  } finally {
    closeSync(fd);
  }
}

/** Reads a whole file into `target`. Returns undefined if it is too large or has just changed. */
function readSmallFile(path: string, dereference: boolean, target: Buffer): SmallFile | undefined {
  const peekFile = nativeKernel()?.peekFile;
  if (!peekFile || !path.isWellFormed()) return readThroughNode(path, dereference, target);
  const start = Date.now();
  const size = peekFile(path, readingFlags(dereference), target, facts);
  if (size !== facts[0] || settledAt(facts[5], facts[6]) > start) return undefined;
  const mtime = facts[3] * 1e6 + Math.floor(facts[4] / 1000);
  return {
    type: "file",
    mode: facts[2] & MODE_BITS,
    mtime,
    nanos: facts[4] % 1000,
    size,
    inode: facts[1],
  };
}

/** A group's table goes where a file's metadata would. */
export function planGroup(table: Buffer, encrypt: boolean, settings: StreamSettings): StreamPlan {
  const plan = planStream("", { type: "file" }, encrypt, settings);
  const labels = settings.hideNames && !plan.hideName ? undefined : settings.labels;
  return { ...plan, name: GROUP_NAME, extra: encodeGroupExtra(table, labels) };
}

export interface SolidRequest {
  dereference: boolean;
  codec: Codec;
  time: FileTime | undefined;
  /** A file has no `known` metadata, and one with several names has the inode that they share. */
  items: { names: string[]; path: string; known?: Metadata; inode?: number }[];
}

/** As `packGroupWork`, for one solid group. Its compressed content ends at `end`, and its table after that. */
export const packSolidWork: Work<SolidRequest, PackedGroup> = {
  name: "pack solid group",
  run({ dereference, codec, time, items }, _, packed) {
    const overdue = groupDeadline(true);
    const members: Member[] = [];
    let size = 0;
    for (const { names, path, known, inode } of items) {
      const room = content().subarray(size);
      // The general path retries an item that fails, and reports the error.
      const metadata = attempt(() =>
        known
          ? { ...known, size: known.type === "symlink" ? copyBytes(linkTarget(path), room, 0) : 0 }
          : readSmallFile(path, dereference, room),
      );
      if (!metadata || size + metadata.size > GROUP_SIZE) break;
      if (inode !== undefined && (metadata as SmallFile).inode !== inode) break;
      members.push({ names, metadata: Object.assign(metadata, time) });
      size += metadata.size;
      // With a fixed time, the bytes must not depend on the disk's speed.
      if (!time && overdue()) break;
    }
    const end = compressWhole(content().subarray(0, size), packed, codec).length;
    const itemsEnd = end + copyBytes(encodeTable(members), packed, end);
    return { count: members.length, size, end, itemsEnd, spans: [] };
  },
};
