// The small-file fast path of unpack: one task decrypts and writes a group of files. It stops at the
// first file that fails, and the general path then writes that file or reports its error.
import { unlinkSync } from "node:fs";
import { openWhole } from "../../archive/read/open-whole.js";
import { fsPath } from "../../system/paths.js";
import { LostAttributes } from "../../system/lost-attributes.js";
import { NONCE_SIZE } from "../../format/blocks.js";
import type { Work } from "../../workers/task-queue.js";
import { groupDeadline } from "../../workers/task.js";
import { writeSmallFile } from "./staged-file.js";

/** The first byte of the task's output. Setting it stops the task between two files. */
export const HALT = 0;
/** The next two count files, so that the main thread can go on from where a worker has died. */
const [CREATED, WRITTEN] = [1, 2];
export const FLAGS_SIZE = 3;

/** Its nonce, if it has one, lies in the task's input just before its stored bytes. */
export type QueuedFile = [
  path: string,
  mode: number | null,
  setsMode: boolean,
  mtime: number | null,
  flush: boolean,
  start: number,
  end: number,
  encrypted: boolean,
  compressed: boolean,
];

export interface WriteRequest {
  secret: Buffer | undefined;
  sparse: boolean;
  files: QueuedFile[];
}

/** A refused mode or time stops the task too, because only the main thread can warn of it. */
const strict = new LostAttributes();
strict.refused = (_kind, _path, error) => {
  throw error;
};

/** Returns the number of files written. */
export const writeGroupWork: Work<WriteRequest, number> = {
  name: "write group",
  run({ secret, sparse, files }, stored, flags) {
    const overdue = groupDeadline();
    const onCreated = (): void => void flags[CREATED]++;
    try {
      const rest = files.slice(flags[WRITTEN]);
      if (flags[CREATED] > flags[WRITTEN]) unlinkSync(fsPath(rest[0][0]));
      for (const [path, mode, setsMode, mtime, flush, start, end, encrypted, compressed] of rest) {
        const nonce = encrypted ? stored.subarray(start - NONCE_SIZE, start) : undefined;
        const content = openWhole(stored.subarray(start, end), secret, nonce, compressed);
        if (!content || Atomics.load(flags, HALT) || overdue()) break;
        const file = {
          name: path,
          path,
          mode: mode ?? undefined,
          setsMode,
          mtime: mtime ?? undefined,
          flush,
          sparse,
        };
        writeSmallFile(file, content, strict, onCreated);
        flags[WRITTEN]++;
      }
    } catch {
      // The general path retries this file, and reports the error.
    }
    return flags[WRITTEN];
  },
};
