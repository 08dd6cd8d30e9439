// The task that packs many small files and folders, each as an ordinary stream. It stops at the first
// item that is large or fails. The main thread then streams that item, or reports its error.
import {
  type EncoderSettings,
  MAX_SMALL_FILE,
  SmallStreamEncoder,
} from "../../archive/write/stream-encoder.js";
import type { Metadata } from "../../format/metadata.js";
import { allocateForIo } from "../../io/buffer-pool.js";
import { lazy } from "../../runtime.js";
import { EMPTY } from "../../text/bytes.js";
import type { Work } from "../../threads/pool.js";
import { taskDeadline } from "../../threads/task.js";
import { readSmallFile } from "./small-file.js";
import { planStream, type StreamSettings } from "./stream-plan.js";

export interface SmallFilesRequest extends EncoderSettings {
  settings: StreamSettings & { dereference: boolean };
  /** The task stops at a file with one of these inode numbers, because it may be the archive itself. */
  outputInodes: number[];
  /** The stream number of the first item. Each stream's nonce is made from its number. */
  first: number;
  /** `source` is the path of a file, or the metadata of a folder. */
  items: [name: string, source: string | Metadata, encrypt: boolean][];
}

export interface PackedSmallFiles {
  /** How many items were packed, from the first on. */
  count: number;
  /** The total size of their files. */
  bytesRead: number;
  /** Where their blocks end in the task's output buffer. */
  blocksEnd: number;
  /** Where their entries for the seal's transcript end, in the task's input buffer. */
  transcriptEnd: number;
  /** How many bytes of the output each stream takes. */
  spans: number[];
}

const scratch = lazy(() => allocateForIo(MAX_SMALL_FILE));

export const packSmallFilesWork: Work<SmallFilesRequest, PackedSmallFiles> = {
  name: "pack small files",
  run(request, transcript, blocks) {
    const { settings, outputInodes, first, items } = request;
    const encoder = new SmallStreamEncoder(request, blocks, transcript);
    const isOverdue = taskDeadline();
    const packed: PackedSmallFiles = {
      count: 0,
      bytesRead: 0,
      blocksEnd: 0,
      transcriptEnd: 0,
      spans: [],
    };
    try {
      for (const [name, source, encrypt] of items) {
        const isFile = typeof source === "string";
        const file = isFile ? readSmallFile(source, settings.dereference, scratch()) : undefined;
        const metadata = isFile ? file : source;
        if (!metadata || (file && outputInodes.includes(file.inode))) break;
        const content = file ? scratch().subarray(0, file.size) : EMPTY;
        const plan = planStream(name, metadata, encrypt, settings);
        if (!encoder.add(plan, content, first + packed.count)) break;
        packed.count++;
        packed.bytesRead += content.length;
        packed.spans.push(encoder.end - packed.blocksEnd);
        packed.blocksEnd = encoder.end;
        packed.transcriptEnd = encoder.itemsEnd;
        if (isOverdue()) break;
      }
    } catch {
      // The main thread tries this item again, and reports the error.
    }
    return packed;
  },
};
