// The task that makes one solid group: it reads the members into one buffer, compresses that as a whole,
// and encodes their table. It skips an item that fails, which the main thread then streams or reports.
import { type Codec, compressWhole } from "../../codec/compress.js";
import { attempt } from "../../errors.js";
import { encodeTable, type Member } from "../../format/group-table.js";
import { allocateForIo, GROUP_BUFFER_SIZE, GROUP_SIZE } from "../../io/buffer-pool.js";
import { lazy } from "../../runtime.js";
import type { FileTime } from "../../system/times.js";
import { copyBytes } from "../../text/bytes.js";
import type { Work } from "../../threads/pool.js";
import { taskDeadline } from "../../threads/task.js";
import { linkTarget } from "./open-item.js";
import { readSmallFile } from "./small-file.js";
import { metadataOf } from "./steady-file.js";
import { type Item, statItem } from "./walk.js";

interface GroupRequest {
  dereference: boolean;
  codec: Codec;
  /** The time from --mtime, which is stored in place of each member's own. */
  time: FileTime | undefined;
  items: Item[];
}

export interface PackedGroup {
  /** How many items were packed or skipped, from the first on. The rest need another group. */
  count: number;
  /** The positions of the items that were skipped. */
  skipped: number[];
  /** The total size of the members, before compression. */
  bytesRead: number;
  /** The output buffer holds the compressed content up to `contentEnd`, and then the table up to `tableEnd`. */
  contentEnd: number;
  tableEnd: number;
}

const scratch = lazy(() => allocateForIo(GROUP_BUFFER_SIZE));

/** Returns an item's name, followed by the names of its hard links. */
export function namesOf({ name, links }: Item): string[] {
  return links ? [name, ...links.map((link) => link.name)] : [name];
}

/** Reads an item's content into `target`, and returns its metadata. Returns undefined if it cannot. */
function readMember(
  { type, path, metadata, links }: Item,
  dereference: boolean,
  target: Buffer,
): Member["metadata"] | undefined {
  if (type === "file") return readSmallFile(path, dereference, target, links);
  if (type === "directory") return { ...metadata!, size: 0 };
  return attempt(() => ({
    ...metadataOf("symlink", statItem(path, false)),
    size: copyBytes(linkTarget(path), target, 0),
  }));
}

export const packGroupWork: Work<GroupRequest, PackedGroup> = {
  name: "pack group",
  run({ dereference, codec, time, items }, _, output) {
    const isOverdue = taskDeadline(true);
    const content = scratch();
    const members: Member[] = [];
    const skipped: number[] = [];
    let [count, size] = [0, 0];
    while (count < items.length) {
      const item = items[count];
      const metadata = readMember(item, dereference, content.subarray(size));
      if (!metadata || metadata.size > GROUP_SIZE) skipped.push(count);
      // Files have grown since the group was planned, so this one starts another group.
      else if (size + metadata.size > GROUP_SIZE) break;
      else {
        members.push({
          names: namesOf(item),
          metadata: time ? { ...metadata, ...time } : metadata,
        });
        size += metadata.size;
      }
      count++;
      // With --mtime, the archive's bytes must not depend on the speed of the disk.
      if (!time && isOverdue()) break;
    }
    const contentEnd = compressWhole(content.subarray(0, size), output, codec).length;
    const tableEnd = contentEnd + copyBytes(encodeTable(members), output, contentEnd);
    return { count, skipped, bytesRead: size, contentEnd, tableEnd };
  },
};
