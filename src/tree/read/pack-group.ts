// The small-file fast path of pack: one task packs a group of files and folders. It stops at the first
// item that is large or fails, and the general path then packs that item or reports its error.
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
import type { Codec } from "../../minlz/compressor.js";
import { EMPTY, textToBytes } from "../../text/bytes.js";
import { encodeMetadata, type Metadata } from "../metadata.js";
import { readSmallFile } from "./small-file.js";

export interface StreamSettings {
  labels: Metadata["labels"];
  checksumType: number;
  compress: Codec | false;
  hideNames: boolean;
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
  // The compression flag is visible, so all hidden streams get it, or it would reveal their type.
  const compress = (metadata.type === "file" || hideName) && settings.compress;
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
            ? readSmallFile(source, request.dereference, content())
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
