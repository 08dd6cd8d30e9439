import { type EstreamError, isArchiveFault } from "../errors.js";
import { forEachBatch } from "../io/batches.js";
import { release } from "../io/pool.js";
import type { Cursor } from "./cursor.js";
import type { OpenStream } from "./open-stream.js";

interface CheckOptions {
  onStream?: (stream: OpenStream) => void;
  /** Return true to go on past a fault, where the blocks after it can still be found. */
  tolerate?: (fault: EstreamError) => boolean;
}

/** Reads a stream's content for the sake of its checks. */
export function checkStream(stream: OpenStream): Promise<void> {
  return forEachBatch(stream, release);
}

/** Reads an archive to its end, and decrypts and decompresses all that its keys open. */
export async function checkArchive(cursor: Cursor, options: CheckOptions = {}): Promise<void> {
  let tolerated: unknown;
  while (!cursor.atEnd) {
    try {
      const stream = await cursor.next();
      if (stream) options.onStream?.(stream);
      if (stream && !stream.locked) await checkStream(stream);
    } catch (error) {
      // The cursor repeats a stream's fault, in case the caller never got as far.
      if (error === tolerated) continue;
      const passable = isArchiveFault(error) && error !== cursor.scanner.fatal;
      if (!passable || !options.tolerate?.(error)) throw error;
      tolerated = error;
    }
  }
}
