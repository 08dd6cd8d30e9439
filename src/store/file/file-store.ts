import fs, { type BigIntStats } from "node:fs";
import { sep } from "node:path";
import { EstreamError, ioError, systemCode } from "../../errors.js";
import { looksLikeArchive } from "../../format/identify.js";
import { NodeStreamSink, type StreamSink } from "../../io/caller-streams.js";
import { Output } from "../../io/output.js";
import { lazy, loadNet } from "../../lazy.js";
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
import { quote } from "../../text/messages.js";
import type { Location } from "../location.js";
import type { UploadLimits } from "../s3/part-sink.js";
import {
  type ArchiveTarget,
  changedError,
  type GuardedFile,
  inTheWayError,
  type JobContext,
  outputOfJob,
  type Replaceable,
} from "../store.js";
import { AtomicFile } from "./atomic-file.js";
import { FileSink } from "./file-sink.js";
import type { SeekingFileSource } from "./file-source.js";
import { readInput } from "./input.js";
import { FdSink, growPipe } from "./pipes.js";

export interface TargetOptions extends UploadLimits {
  /** Replace what is there even if it is not an archive. */
  force?: boolean;
}

export function refuseGuarded(id: FileId, label: string, guarded: GuardedFile[]): void {
  const clash = guarded.find((file) => sameFile(file.id, id));
  if (clash)
    throw new EstreamError("unsafe-path", `will not write to ${label}: it is ${clash.role}`);
}

export function isStdout(path: string | undefined): boolean {
  return path === undefined || path === "-" || descriptorNamed(path) === 1;
}

export function streamTarget(
  sink: StreamSink,
  end: boolean,
  { control }: JobContext,
): ArchiveTarget {
  const output = outputOfJob(sink, control);
  const commit = async (): Promise<void> => {
    try {
      await output.flush();
      await control.race(() => sink.finish(end));
    } catch (error) {
      sink.drop(end);
      throw error;
    }
  };
  const abandon = (): Promise<void> => output.settle().then(() => sink.drop(end));
  return { output, ids: [], commit, abandon, discard: () => commit().catch(() => undefined) };
}

/** With `owned`, we close the descriptor, so even a cancelled job waits for its writes to end. */
export function descriptorTarget(
  fd: number,
  label: string,
  { guarded, control }: JobContext,
  owned = false,
): ArchiveTarget {
  const stats = fs.fstatSync(fd, { bigint: true });
  if (stats.isFile()) refuseGuarded(stats, label, guarded);
  const sink = new FdSink(fd, label);
  const output = owned
    ? new Output(sink, (failure) => control.stop(failure))
    : outputOfJob(sink, control);
  const commit = lazy(() => output.flush().finally(() => owned && fs.closeSync(fd)));
  const discard = (): Promise<void> => commit().catch(() => undefined);
  return { output, ids: stats.isFile() ? [stats] : [], commit, abandon: discard, discard };
}

/** Polls until the FIFO has a reader, because a blocking open could not be cancelled. */
async function fifoTarget(path: string, job: JobContext): Promise<ArchiveTarget> {
  for (;;) {
    try {
      const fd = fs.openSync(fsPath(path), fs.constants.O_WRONLY | fs.constants.O_NONBLOCK);
      growPipe(fd);
      const socket = new (loadNet().Socket)({ fd, readable: false, writable: true });
      return streamTarget(new NodeStreamSink(socket, quote(path)), true, job);
    } catch (error) {
      if (systemCode(error) !== "ENXIO") throw ioError(`cannot write ${quote(path)}`, error);
    }
    await job.control.race(() => new Promise((resolve) => setTimeout(resolve, 10)));
  }
}

function deviceTarget(path: string, job: JobContext): ArchiveTarget {
  const fd = onPath("write", path, (device) => fs.openSync(device, fs.constants.O_WRONLY));
  return descriptorTarget(fd, quote(path), job, true);
}

async function checkReplaceable(path: string, stats: BigIntStats): Promise<void> {
  if (stats.size === 0n || looksLikeArchive((await readInput(path, "the output", 3)).bytes)) return;
  throw inTheWayError(quote(path));
}

/** Opens a file, FIFO or device by its path, with "-" stdout, or an object by its URL. */
export async function openArchiveTarget(
  path: Location,
  options: TargetOptions,
  job: JobContext,
): Promise<ArchiveTarget> {
  const { force } = options;
  if (typeof path !== "string")
    return (await import("../s3/s3-store.js")).openObjectTarget(path, options, job);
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
  const output = new Output(new FileSink(file.fd, label), (failure) => job.control.stop(failure));
  const discard = (): Promise<void> => output.settle().then(() => file.discard());
  return {
    output,
    ids: existing ? [file.id, existing] : [file.id],
    commit: async () => {
      const shortfall = existing && (await file.inherit(existing));
      await file.commit({ lastCheck: () => job.control.check() });
      if (shortfall) job.warn(shortfall.message);
    },
    abandon: discard,
    discard,
  };
}

function checkUntouched(path: string, before: BigIntStats): void {
  const now = statIfVisible(path);
  if (sameFile(now, before) && now?.size === before.size && now.mtimeNs === before.mtimeNs) return;
  throw changedError(quote(path));
}

export function replaceableFile(
  path: string,
  source: SeekingFileSource,
  stats: BigIntStats,
  job: JobContext,
): Replaceable {
  const openTarget = (): ArchiveTarget => {
    const file = new AtomicFile(path, job.attributes, Number(stats.mode) & 0o7777);
    const output = new Output(new FileSink(file.fd, quote(path)));
    const commit = async (): Promise<void> => {
      // Windows cannot rename over a file that is open.
      source.close();
      const shortfall = await file.inherit(stats);
      if (shortfall) throw shortfall;
      await file.commit({ lastCheck: () => checkUntouched(path, stats) });
      if (stats.nlink > 1n)
        job.warn(`${quote(path)} has other hard links, which keep the old keys`);
    };
    const discard = (): Promise<void> => output.settle().then(() => file.discard());
    return { output, ids: [file.id, stats], commit, abandon: discard, discard };
  };
  return { isRemote: false, reread: () => (source.rewind(), source), openTarget };
}

export interface FoundFile {
  path: string;
  /** It is a folder that cannot be listed. */
  failure?: EstreamError;
}

/**
 * The regular files below `root` whose names end in `suffix`, in order. Links are not followed, as
 * they could lead to anyone's files. `warn` is told of whatever that may leave out.
 */
export function findFiles(
  root: string,
  suffix: string,
  warn: (message: string) => void,
): FoundFile[] {
  const found: FoundFile[] = [];
  const realRoot = `${realPath(root)}${sep}`;
  const leadsToFound = (link: string): boolean => {
    const real = realPath(link);
    if (!`${real}${sep}`.startsWith(realRoot)) return false;
    return real!.endsWith(suffix) || statIfVisible(link)?.isDirectory() === true;
  };
  const visit = (folder: string): void => {
    let entries;
    try {
      entries = readFolder(fsPath(folder));
    } catch (error) {
      found.push({ path: folder, failure: ioError(`cannot list ${quote(folder)}`, error) });
      return;
    }
    for (const entry of entries.sort((one, other) => (one.name < other.name ? -1 : 1))) {
      const path = childPath(folder, entry.name);
      const matches = entry.name.endsWith(suffix);
      if (entry.isDirectory()) visit(path);
      else if (entry.isSymbolicLink()) {
        if ((matches || statIfVisible(path)?.isDirectory()) && !leadsToFound(path))
          warn(`left out ${quote(path)}: it is a link, which is followed only if it is named`);
      } else if (matches && entry.isFile()) found.push({ path });
      else if (matches) warn(`left out ${quote(path)}: it is not a regular file`);
    }
  };
  visit(root);
  return found;
}
