import { type FileId, sameFile } from "../../disk/paths.js";
import { forEachBatch, PlainBatches } from "../../io/batches.js";
import { SMALL_BATCH } from "../../io/output.js";
import { Pace } from "../../io/pace.js";
import { release, wordAligned } from "../../io/pool.js";
import { Compressor } from "../../minlz/compressor.js";
import { type Metadata, metadataOf } from "../metadata.js";
import { openRegularFile, SteadyFileSource } from "./steady-file.js";

export interface ReadSettings {
  dereference: boolean;
  compress: boolean;
  /** Files to leave to the main thread. */
  avoid: FileId[];
}

interface ReadRequest extends ReadSettings {
  /** Undefined for an item that is no regular file. */
  paths: (string | undefined)[];
  memory: Uint8Array;
}

/** A file's size on disk, and where its content lies in the group's memory. */
export interface ReadFile extends Metadata {
  size: number;
  start: number;
  end: number;
}

const pace = new Pace();

async function readOne(
  path: string,
  start: number,
  request: ReadRequest,
): Promise<ReadFile | undefined> {
  const [fd, stats] = openRegularFile(path, request.dereference);
  const metadata = metadataOf("file", stats);
  const content = new SteadyFileSource(fd, path, pace, stats, (fault) => {
    throw fault;
  });
  try {
    const size = Number(stats.size);
    const fits = size < SMALL_BATCH && start + size < request.memory.length;
    if (!fits || request.avoid.some((id) => sameFile(id, stats))) return undefined;
    const plain = new PlainBatches(content);
    let end = start;
    await forEachBatch(request.compress ? new Compressor(plain) : plain, (batch) => {
      request.memory.set(batch, end);
      end += batch.length;
      release(batch);
    });
    return { type: "file", mode: metadata.mode, mtime: metadata.mtime, size, start, end };
  } finally {
    content.close();
  }
}

/** Reads, and perhaps compresses, the small files among `paths`. Any other is left undefined. */
export async function readGroup(request: ReadRequest): Promise<(ReadFile | undefined)[]> {
  const files: (ReadFile | undefined)[] = [];
  let used = 0;
  for (const path of request.paths) {
    const file =
      path === undefined ? path : await readOne(path, used, request).catch(() => undefined);
    if (file) used = wordAligned(file.end);
    files.push(file);
  }
  return files;
}
