// Packs a group of small files and folders in one task. It stops at the first item that is large or
// that anything is wrong with, and leaves that to the general path, which says what.
import type { StreamPlan } from "../../archive/write/builder.js";
import {
  MAX_GROUPED_FILE,
  type GroupSettings,
  GroupEncoder,
} from "../../archive/write/group-encoder.js";
import { allocateForIo } from "../../io/buffer-pool.js";
import type { Work } from "../../workers/task-queue.js";
import { groupDeadline } from "../../workers/task.js";
import { lazy } from "../../lazy.js";
import { EMPTY, textToBytes } from "../../text/bytes.js";
import { encodeMetadata, type Metadata } from "../metadata.js";
import { readSmallFile } from "./small-file.js";

export interface StreamSettings {
  labels: Metadata["labels"];
  checksumType: number;
  compress: boolean;
  hideNames: boolean;
}

export interface GroupRequest extends StreamSettings, GroupSettings {
  dereference: boolean;
  /** The inode numbers of files to leave to the general path. */
  avoid: number[];
  /** The first item's number. */
  first: number;
  /** A file has its path, and a folder its metadata. */
  items: [name: string, source: string | Metadata, encrypt: boolean][];
}

export interface PackedGroup {
  count: number;
  /** Of the files, on disk. */
  size: number;
  end: number;
  itemsEnd: number;
}

const content = lazy(() => allocateForIo(MAX_GROUPED_FILE));

export function planStream(
  name: string,
  metadata: Metadata,
  encrypt: boolean,
  settings: StreamSettings,
): StreamPlan {
  const { hideNames, checksumType } = settings;
  const hideName = hideNames && encrypt;
  // Every stream has the same labels, so one in the clear would give them all away.
  const extra = encodeMetadata(metadata, hideNames && !hideName ? undefined : settings.labels);
  // Whether a stream is compressed shows, so that must not tell a hidden one's type.
  const compress = settings.compress && (metadata.type === "file" || hideName);
  return { name: textToBytes(name), extra, checksumType, encrypt, hideName, compress };
}

export const packGroupWork: Work<GroupRequest, PackedGroup> = {
  name: "pack group",
  run(request, transcriptItems, blocks) {
    const run = new GroupEncoder(request, blocks, transcriptItems);
    const overdue = groupDeadline();
    const packed = { count: 0, size: 0, end: 0, itemsEnd: 0 };
    try {
      for (const [name, source, encrypt] of request.items) {
        const file =
          typeof source === "string"
            ? readSmallFile(source, request.dereference, content())
            : undefined;
        const metadata = typeof source === "string" ? file : source;
        if (!metadata || (file && request.avoid.includes(file.inode))) break;
        const bytes = file ? content().subarray(0, file.size) : EMPTY;
        if (
          !run.add(
            planStream(name, metadata, encrypt, request),
            bytes,
            request.first + packed.count,
          )
        )
          break;
        packed.count++;
        packed.size += bytes.length;
        packed.end = run.end;
        packed.itemsEnd = run.itemsEnd;
        if (overdue()) break;
      }
    } catch {
      // The general path meets the same error.
    }
    return packed;
  },
};
