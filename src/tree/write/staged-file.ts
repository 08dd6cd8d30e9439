// Creates the files of a staging folder. A file that fails is removed, so that what stays is whole
// and can be salvaged.
import fs from "node:fs";
import { FdSink } from "../../disk/fd-sink.js";
import { fileTimes, fsPath } from "../../disk/paths.js";
import { EstreamError, ioError, systemCode } from "../../errors.js";
import { type Batches, forEachBatch } from "../../io/batches.js";
import { Output } from "../../io/output.js";
import { quote } from "../../text/escape.js";

export interface StagedFile {
  /** For messages. */
  name: string;
  path: string;
  mode: number | undefined;
  mtime: number | undefined;
  flush: boolean;
}

export function nameClash(name: string): EstreamError {
  return new EstreamError(
    "exists",
    `two streams would be written to ${quote(name)}, or to names that this file system takes as one`,
    { hint: "leave one out with PATTERNs, or write both to stdout with -O" },
  );
}

/** Runs a call that makes `path` and fails if that exists. */
export function createNew<T>(name: string, path: string, make: (path: string | Buffer) => T): T {
  try {
    return make(fsPath(path));
  } catch (error) {
    throw systemCode(error) === "EEXIST"
      ? nameClash(name)
      : ioError(`cannot create ${quote(name)}`, error);
  }
}

function open({ name, path }: StagedFile): number {
  return createNew(name, path, (file) => fs.openSync(file, "wx", 0o666));
}

function finish(fd: number, { mode, mtime, flush }: StagedFile): void {
  if (mode !== undefined) fs.fchmodSync(fd, mode);
  if (mtime !== undefined) fs.futimesSync(fd, ...fileTimes(mtime));
  if (flush) fs.fsyncSync(fd);
}

function abandon({ name, path }: StagedFile, error: unknown): EstreamError {
  fs.unlinkSync(fsPath(path));
  return ioError(`cannot write to ${quote(name)}`, error);
}

export function writeSmallFile(file: StagedFile, content: Buffer): void {
  const fd = open(file);
  try {
    for (let done = 0; done < content.length;)
      done += fs.writeSync(fd, content, done, content.length - done);
    finish(fd, file);
  } catch (error) {
    throw abandon(file, error);
  } finally {
    fs.closeSync(fd);
  }
}

/** Writes each batch while the next is decrypted. `head` has been taken from `rest` already. */
export async function writeLargeFile(
  file: StagedFile,
  head: Buffer[],
  rest: Batches,
): Promise<void> {
  const fd = open(file);
  const output = new Output(new FdSink(fd, quote(file.name)));
  try {
    for (const batch of head) await output.pass(batch);
    await forEachBatch(rest, (batch) => output.pass(batch));
    await output.flush();
    finish(fd, file);
  } catch (error) {
    await output.settle();
    throw abandon(file, error);
  } finally {
    fs.closeSync(fd);
  }
}
