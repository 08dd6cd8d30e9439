import { type EstreamError, isArchiveFault } from "../../errors.js";
import { forEachBatch } from "../../io/batches.js";
import { release } from "../../io/buffer-pool.js";
import type { Cursor } from "./cursor.js";
import type { OpenStream } from "./open-stream.js";

interface CheckOptions {
  onStream?: (stream: OpenStream) => void;
  /** Is told of each stream that has passed. */
  onChecked?: (stream: OpenStream) => void;
  /** Return true to go on past a fault, where the blocks after it can still be found. */
  tolerate?: (fault: EstreamError) => boolean;
}

/** Reads a stream for the sake of its checks: its content, or if it is locked its stored bytes. */
export function checkStream(stream: OpenStream): Promise<unknown> {
  if (stream.locked) return stream.finish();
  const checkRest = (): Promise<void> => forEachBatch(stream, release);
  return stream.fastPath()?.().then(checkRest) ?? checkRest();
}

/** Reads an archive to its end, and decrypts and decompresses all that its keys open. */
export async function checkArchive(cursor: Cursor, options: CheckOptions = {}): Promise<void> {
  let tolerated: unknown;
  while (!cursor.atEnd) {
    try {
      const stream = await cursor.next();
      if (!stream) continue;
      options.onStream?.(stream);
      await checkStream(stream);
      options.onChecked?.(stream);
    } catch (error) {
      // The cursor repeats a stream's fault, in case the caller never got as far.
      if (error === tolerated) continue;
      const passable = isArchiveFault(error) && error !== cursor.scanner.fatal;
      if (!passable || !options.tolerate?.(error)) throw error;
      tolerated = error;
    }
  }
}
