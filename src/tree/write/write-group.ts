import { Trimmings } from "../../disk/trimmings.js";
import { asBuffer } from "../../text/bytes.js";
import { type StagedFile, writeSmallFile } from "./staged-file.js";

/** The slots of the flags that let the main thread halt the helper between two files. */
export const HALT = 0;
export const BUSY = 1;

export interface QueuedFile extends StagedFile {
  start: number;
  end: number;
}

export interface WriteRequest {
  files: QueuedFile[];
  memory: Uint8Array;
  flags: Int32Array;
}

/** What the file system will not take is for the main thread to meet again, and report. */
const strict = new Trimmings();
strict.refused = (_kind, _path, error) => {
  throw error;
};

/** Writes files until one fails, and returns how many were written. */
export function writeGroup({ files, memory, flags }: WriteRequest): number {
  const contents = asBuffer(memory);
  let written = 0;
  Atomics.store(flags, BUSY, 1);
  try {
    for (const file of files) {
      if (Atomics.load(flags, HALT)) break;
      writeSmallFile(file, contents.subarray(file.start, file.end), strict);
      written++;
    }
  } catch {
    // The main thread tries the rest, and meets the same error.
  }
  Atomics.store(flags, BUSY, 0);
  Atomics.notify(flags, BUSY);
  return written;
}
