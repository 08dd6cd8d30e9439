// Creates the files in staging, with their content, mode and time. A file whose writing fails is
// removed, so every file that stays is complete.
import fs from "node:fs";
import { OpenStream } from "../../archive/read/open-stream.js";
import { EstreamError, ioError, systemCode } from "../../errors.js";
import type { Batches } from "../../io/batches.js";
import { release } from "../../io/buffer-pool.js";
import { Output } from "../../io/output.js";
import { FileSink, SparseSink, writeAll } from "../../store/file/file-sink.js";
import type { LostAttributes } from "../../system/attributes.js";
import { CREATE_UNFLUSHED, flushFile } from "../../system/flush.js";
import { fsPath } from "../../system/paths.js";
import { type FileTime, setTime } from "../../system/times.js";
import { EMPTY } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";

/** Where and how to create one file. */
export interface StagedFile {
  /** The file's path below the destination, for messages. */
  name: string;
  path: string;
  mode: number | undefined;
  /** Whether it needs a chmod, as when the umask would take bits from its mode. */
  setsMode: boolean;
  time: FileTime | undefined;
  /** Whether this file is flushed to disk by itself, and not with the whole file system at the end. */
  flush: boolean;
  sparse: boolean;
}

/** Returns the error for a name that an earlier member of the archive has already taken. */
export function nameClash(name: string): EstreamError {
  return new EstreamError(
    "exists",
    `two streams would be written to ${quote(name)}, or to names that this file system takes as one`,
    { hint: "leave one out with PATTERNs, or write both to stdout with -O" },
  );
}

/** The error codes with which a file system refuses a name or a kind of file. */
const CANNOT_HOLD = [
  "EINVAL",
  "EILSEQ",
  "ENAMETOOLONG",
  "EPERM",
  "ENOTSUP",
  "EOPNOTSUPP",
  "ENOSYS",
];

/** The error for a name or a kind of file that this file system cannot hold. Other files may still succeed. */
export class Unplaceable extends EstreamError {}

/**
 * Calls `make`, which must fail if `path` exists, and turns its failure into an error that names
 * `name`. That error is `Unplaceable` for the codes in CANNOT_HOLD and in `moreCodes`.
 */
export function createNew<T>(
  name: string,
  path: string,
  make: (path: string | Buffer) => T,
  moreCodes?: string[],
): T {
  try {
    return make(fsPath(path));
  } catch (cause) {
    const code = systemCode(cause) ?? "";
    if (code === "EEXIST") throw nameClash(name);
    const error = ioError(`cannot create ${quote(name)}`, cause);
    const refused = CANNOT_HOLD.includes(code) || moreCodes?.includes(code);
    throw refused ? new Unplaceable("io", error.message, { cause }) : error;
  }
}

function open({ name, path, mode = 0o666, flush }: StagedFile): number {
  return createNew(name, path, (file) =>
    fs.openSync(file, flush ? "wx" : CREATE_UNFLUSHED, mode & 0o777),
  );
}

function finish(
  fd: number,
  { name, mode, setsMode, time }: StagedFile,
  attributes: LostAttributes,
): void {
  if (time) attributes.attempt("times", name, () => setTime(fd, time));
  if (mode !== undefined && setsMode)
    attributes.attempt("modes", name, () => fs.fchmodSync(fd, mode));
}

/** Closes a file, and removes it if that fails. Some file systems report a failed write only on closing. */
function close(fd: number, file: StagedFile): void {
  try {
    fs.closeSync(fd);
  } catch (error) {
    throw abandon(file, error);
  }
}

function abandon({ name, path }: StagedFile, error: unknown, fd?: number): EstreamError {
  try {
    if (fd !== undefined) fs.closeSync(fd);
  } catch {
    // The first error is the one to report.
  }
  fs.unlinkSync(fsPath(path));
  return ioError(`cannot write to ${quote(name)}`, error);
}

/** Creates a file whose whole content is in memory. `onCreated` is called as soon as the file exists. */
export function writeSmallFile(
  file: StagedFile,
  content: Buffer,
  attributes: LostAttributes,
  onCreated?: () => void,
): void {
  const fd = open(file);
  onCreated?.();
  try {
    if (file.sparse) new SparseSink(fd, quote(file.name)).write([content]);
    else writeAll(fd, content, 0);
    finish(fd, file, attributes);
    if (file.flush) attributes.attempt("flushes", file.name, () => fs.fsyncSync(fd));
  } catch (error) {
    throw abandon(file, error, fd);
  }
  close(fd, file);
}

/**
 * Creates a file from content of any length. Content that comes in one batch is written with a single
 * call.
 */
export async function writeFile(
  file: StagedFile,
  content: Batches,
  attributes: LostAttributes,
): Promise<void> {
  const fastPath = content instanceof OpenStream && !file.sparse && content.fastPath();
  if (fastPath) return writeLargeFile(file, fastPath, content, attributes);
  const batches = content[Symbol.asyncIterator]();
  const head: Buffer[] = [];
  const writeHead = async (output: Output): Promise<void> => {
    for (const batch of head) await output.pass(batch);
  };
  for (let step; !(step = await batches.next()).done;) {
    const rest = { [Symbol.asyncIterator]: () => batches };
    if (head.push(step.value) > 1) return writeLargeFile(file, writeHead, rest, attributes);
  }
  const whole = head.at(0) ?? EMPTY;
  writeSmallFile(file, whole, attributes);
  release(whole);
}

/** Creates a file from the bytes that `writeHead` writes, followed by the batches of `rest`. */
async function writeLargeFile(
  file: StagedFile,
  writeHead: (output: Output) => Promise<void>,
  rest: Batches,
  attributes: LostAttributes,
): Promise<void> {
  const fd = open(file);
  const output = new Output(new (file.sparse ? SparseSink : FileSink)(fd, quote(file.name)));
  try {
    await writeHead(output);
    for await (const batch of rest) await output.pass(batch);
    await output.flush();
    finish(fd, file, attributes);
    if (file.flush) await flushFile(fd, file.name, attributes);
  } catch (error) {
    await output.settle();
    throw abandon(file, error, fd);
  }
  close(fd, file);
}

/** Makes a hard link to a staged file at `path`, or a copy if the file system cannot make the link. */
export function linkOrCopy(
  file: StagedFile,
  name: string,
  path: string,
  attributes: LostAttributes,
): void {
  createNew(name, path, (to) => {
    try {
      return fs.linkSync(fsPath(file.path), to);
    } catch (error) {
      if (systemCode(error) === "EEXIST") throw error;
    }
    fs.copyFileSync(fsPath(file.path), to, fs.constants.COPYFILE_EXCL);
    const fd = fs.openSync(to, "r");
    try {
      finish(fd, file, attributes);
      if (file.flush) attributes.attempt("flushes", name, () => fs.fsyncSync(fd));
    } finally {
      fs.closeSync(fd);
    }
  });
}
