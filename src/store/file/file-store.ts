// Implements the store for archives that have a local path: regular files, FIFOs, devices, stdin
// and stdout.
import fs, { type BigIntStats } from "node:fs";
import { dirname, join, sep } from "node:path";
import { attempt, EstreamError, ioError, reword, systemCode } from "../../errors.js";
import { looksLikeArchive } from "../../format/identify.js";
import { NodeStreamSink } from "../../io/caller-streams.js";
import { Output } from "../../io/output.js";
import type { Source } from "../../io/source.js";
import { lazy, loadNet } from "../../runtime.js";
import { lockFile } from "../../system/file-lock.js";
import {
  checkNewName,
  childPath,
  descriptorNamed,
  type FileId,
  fsPath,
  isWindowsNull,
  onPath,
  readFolder,
  realPath,
  sameFile,
  statIfVisible,
  WINDOWS_NULL,
} from "../../system/paths.js";
import { isTerminal } from "../../system/terminal.js";
import { bytesToText } from "../../text/bytes.js";
import { escapeName, quote } from "../../text/messages.js";
import { withoutUrlSecrets } from "../location.js";
import {
  cannotReplaceInPlace,
  changedError,
  type FoundArchive,
  type GuardedFile,
  inTheWayError,
  type JobContext,
  type OpenArchive,
  outputOfJob,
  type Replaceable,
  type Store,
  streamTarget,
  type Target,
  type WriteOptions,
} from "../store.js";
import { AtomicFile, followLinks } from "./atomic-file.js";
import { FileSink } from "./file-sink.js";
import { SeekingFileSource } from "./file-source.js";
import { isStdin, openInput, readInput, STDIN } from "./input.js";
import { FdSink, growPipe } from "./pipes.js";

/** Throws if the file `id` is one of the `guarded` files, which the job must not overwrite. */
export function refuseGuarded(id: FileId, label: string, guarded: GuardedFile[]): void {
  const clash = guarded.find((file) => sameFile(file.id, id));
  if (clash)
    throw new EstreamError("unsafe-path", `will not write to ${label}: it is ${clash.role}`);
}

export function isStdout(path: string | undefined): boolean {
  return path === undefined || path === "-" || descriptorNamed(path) === 1;
}

/**
 * Returns a target that writes to an open descriptor. If `owned` is true, the target closes the
 * descriptor at the end. Even a cancelled job then waits for its writes, so that the descriptor is
 * not closed in the middle of one.
 */
function descriptorTarget(
  fd: number,
  label: string,
  { guarded, control }: JobContext,
  owned = false,
): Target {
  const stats = fs.fstatSync(fd, { bigint: true });
  if (stats.isFile()) refuseGuarded(stats, label, guarded);
  const sink = new FdSink(fd, label);
  const output = owned
    ? new Output(sink, (failure) => control.stop(failure))
    : outputOfJob(sink, control);
  const commit = lazy(() => output.flush().finally(() => owned && fs.closeSync(fd)));
  const abort = (): Promise<void> => commit().catch(() => undefined);
  return { output, ids: stats.isFile() ? [stats] : [], commit, abort };
}

/**
 * Returns a target that writes to a FIFO, once the FIFO has a reader. It polls with non-blocking
 * opens, because a blocking open could not be cancelled.
 */
async function fifoTarget(path: string, job: JobContext): Promise<Target> {
  for (;;) {
    try {
      const fd = fs.openSync(fsPath(path), fs.constants.O_WRONLY | fs.constants.O_NONBLOCK);
      growPipe(fd);
      const socket = new (loadNet().Socket)({ fd, readable: false, writable: true });
      return streamTarget(new NodeStreamSink(socket, quote(path)), {}, job);
    } catch (error) {
      if (systemCode(error) !== "ENXIO") throw ioError(`cannot write ${quote(path)}`, error);
    }
    await job.control.race(() => new Promise((resolve) => setTimeout(resolve, 10)));
  }
}

function deviceTarget(path: string, job: JobContext): Target {
  const fd = onPath("write", path, (device) => fs.openSync(device, fs.constants.O_WRONLY));
  return descriptorTarget(fd, quote(path), job, true);
}

/** Throws unless the existing file is empty or looks like an archive. */
async function checkReplaceable(path: string, stats: BigIntStats): Promise<void> {
  if (stats.size === 0n || looksLikeArchive((await readInput(path, "the output", 3)).bytes)) return;
  throw inTheWayError(quote(path));
}

/**
 * Returns a target that writes to `file`. On commit it calls `finish`, which must set the file's
 * attributes and rename it into place.
 */
function fileTarget(
  path: string,
  file: AtomicFile,
  replaced: FileId | undefined,
  job: JobContext,
  finish: () => Promise<void>,
): Target {
  const sink = new FileSink(file.fd, quote(path));
  const output = new Output(sink, (failure) => job.control.stop(failure));
  return {
    output,
    ids: replaced ? [file.id, replaced] : [file.id],
    commit: () => output.flush().then(finish),
    abort: () => output.settle().then(() => file.discard()),
  };
}

async function create(path: string, { force }: WriteOptions, job: JobContext): Promise<Target> {
  if (path === "-") return descriptorTarget(1, "stdout", job);
  if (isWindowsNull(path)) return deviceTarget(WINDOWS_NULL, job);
  const label = quote(path);
  const existing = statIfVisible(path);
  if (existing?.isDirectory() || path.endsWith("/") || path.endsWith(sep) || path === "") {
    throw new EstreamError("io", `cannot write ${label}: it names a folder, not a file`);
  }
  const inherited = existing && descriptorNamed(path);
  if (inherited !== undefined) return descriptorTarget(inherited, label, job);
  if (existing?.isFIFO()) return fifoTarget(path, job);
  if (existing && !existing.isFile()) return deviceTarget(path, job);

  if (existing) refuseGuarded(existing, label, job.guarded);
  else onPath("write", path, () => checkNewName(path));
  if (existing && !force) await checkReplaceable(path, existing);
  const file = new AtomicFile(path, job.attributes, existing && Number(existing.mode) & 0o777);
  return fileTarget(path, file, existing, job, async () => {
    const ownerError = existing && (await file.inherit(existing));
    await file.commit({ lastCheck: () => job.control.check() });
    if (ownerError) job.warn(ownerError.message);
  });
}

function checkUntouched(path: string, before: BigIntStats): void {
  const now = statIfVisible(path);
  if (sameFile(now, before) && now?.size === before.size && now.mtimeNs === before.mtimeNs) return;
  throw changedError(quote(path));
}

/**
 * Adds a hint to a "not found" error if `path` looks like a URL, or starts with an alias of MinIO's
 * client mc. Returns any other error unchanged.
 */
function withRemoteHint(error: unknown, path: string): unknown {
  if (!(error instanceof EstreamError) || error.reason !== "not-found") return error;
  const [alias, ...rest] = path.split("/");
  const mcFolder =
    process.env.MC_CONFIG_DIR || join(process.env.HOME ?? process.env.USERPROFILE ?? "", ".mc");
  const mc = attempt(
    () =>
      JSON.parse(fs.readFileSync(join(mcFolder, "config.json"), "utf8")) as { aliases?: object },
  );
  const isAlias =
    rest.length > 0 &&
    (`MC_HOST_${alias}` in process.env || Object.hasOwn(mc?.aliases ?? {}, alias));
  const hint = /^(s3|https?):\/\//i.test(path)
    ? "a string is always read as a local path here; in the library, pass new URL(...)"
    : isAlias &&
      `${quote(alias)} is an alias of mc; set AWS_ENDPOINT_URL and the credentials, and give ${quote(`s3://${rest.join("/")}`)}`;
  return hint ? reword(error, withoutUrlSecrets(error.message, [path]), { hint }) : error;
}

function addingRemoteHint<Args extends unknown[], T>(
  call: (path: string, ...args: Args) => Promise<T>,
): typeof call {
  return (path, ...args) =>
    call(path, ...args).catch((error) => {
      throw withRemoteHint(error, path);
    });
}

function archiveIn(source: Source, stats: BigIntStats): OpenArchive {
  const stored = source instanceof SeekingFileSource ? source.stored : undefined;
  const size = stats.isFile() ? Number(stats.size) : undefined;
  return { source, size, stored, id: stats, close: () => source.close?.() };
}

async function open(path: string, job: JobContext): Promise<OpenArchive> {
  if (isStdin(path) && isTerminal(0)) {
    throw new EstreamError("usage", "no archive was given, and stdin is a terminal", {
      hint: "name an archive, or pipe one in",
    });
  }
  const { source, stats } = await openInput(path, "the archive", job.control);
  return archiveIn(source, stats);
}

/** Locks a file and opens it, so that a second rekey of the same file waits for the first. */
async function openLocked(path: string, job: JobContext): Promise<OpenArchive> {
  const lock = await lockFile(path, () => job.warn(`waiting for the lock on ${escapeName(path)}`));
  try {
    const { fd } = lock ?? {};
    const borrowed =
      fd !== undefined && new SeekingFileSource(fd, () => quote(path), job.control, false);
    const archive = borrowed
      ? archiveIn(borrowed, fs.fstatSync(fd, { bigint: true }))
      : await open(path, job);
    job.sweeper.sweep(path);
    return { ...archive, close: () => (archive.close(), lock?.release()) };
  } catch (error) {
    lock?.release();
    throw error;
  }
}

async function openToReplace(
  path: string,
  { dryRun }: WriteOptions,
  job: JobContext,
): Promise<Replaceable> {
  const needsLock = !dryRun && !isStdin(path) && statIfVisible(path)?.isFile();
  const archive = await (needsLock ? openLocked : open)(path, job);
  if (!archive.stored) {
    archive.close();
    cannotReplaceInPlace();
  }
  const stats = archive.id as BigIntStats;
  const warnOfLinks = (): void => {
    if (stats.nlink > 1n) job.warn(`${quote(path)} has other hard links, which keep the old keys`);
  };
  const rehearse = (): void => {
    const folder = dirname(onPath("write", path, () => followLinks(path)));
    onPath("write", folder, (real) => fs.accessSync(real, fs.constants.W_OK), path);
    warnOfLinks();
  };
  const replacement = (): Target => {
    const file = new AtomicFile(path, job.attributes, Number(stats.mode) & 0o7777);
    return fileTarget(path, file, stats, job, async () => {
      // Windows cannot rename over a file that is open.
      archive.source.close?.();
      const ownerError = await file.inherit(stats);
      if (ownerError) throw ownerError;
      await file.commit({ lastCheck: () => checkUntouched(path, stats) });
      warnOfLinks();
    });
  };
  return { ...archive, replacement, rehearse, caveats: {} };
}

/**
 * Lists the files below the folder `root`, recursively and sorted by name. Symlinks are reported
 * but not followed, because they could lead to files anywhere on the machine.
 */
function list(root: string): FoundArchive[] {
  const realRoot = `${realPath(root)}${sep}`;
  const visit = (folder: string, prefix: string): FoundArchive[] => {
    let entries;
    try {
      entries = readFolder(fsPath(folder)).sort((one, other) => (one.name < other.name ? -1 : 1));
    } catch (error) {
      return [
        { location: folder, size: 0, failure: ioError(`cannot list ${quote(folder)}`, error) },
      ];
    }
    return entries.flatMap((entry): FoundArchive[] => {
      const [location, name] = [childPath(folder, entry.name), prefix + entry.name];
      if (entry.isDirectory()) return visit(location, `${name}/`);
      if (entry.isFile()) return [{ ...fileFound(location), name }];
      if (!entry.isSymbolicLink())
        return [{ location, name, obstacle: "it is not a regular file" }];
      const [real = "", isFolder] = [realPath(location), statIfVisible(location)?.isDirectory()];
      const target = `${real}${sep}`.startsWith(realRoot) ? real.slice(realRoot.length) : undefined;
      const obstacle = "it is a link, which is followed only if it is named as an argument";
      const twin = target && bytesToText(Buffer.from(target, "latin1")).replaceAll(sep, "/");
      return isFolder && target !== undefined ? [] : [{ location, name, obstacle, isFolder, twin }];
    });
  };
  return visit(root, "");
}

/** Describes the archive at `path`. Its size is 0 for stdin, or if the file cannot be found. */
export function fileFound(path: string): FoundArchive {
  return { location: path, size: path === STDIN ? 0 : Number(statIfVisible(path)?.size ?? 0) };
}

/**
 * The store for everything that has a path: files, folders of files, FIFOs, devices, and "-" for
 * stdin and stdout.
 */
export const fileStore: Store<string> = {
  open: addingRemoteHint(open),
  create: addingRemoteHint(create),
  openToReplace: addingRemoteHint(openToReplace),
  list,
};
