import fs, { type BigIntStats } from "node:fs";
import { sep } from "node:path";
import { EstreamError, ioError, systemCode } from "../errors.js";
import { looksLikeArchive } from "../format/identify.js";
import { Output } from "../io/output.js";
import { NodeStreamSink, type StreamSink } from "../io/stream-sink.js";
import { lazy, loadNet } from "../lazy.js";
import { quote } from "../text/escape.js";
import { type ArchiveTarget, notAnArchiveError, outputOfJob } from "./archive-target.js";
import { AtomicFile } from "./file/atomic-file.js";
import { FdSink, growPipe } from "./pipe/fd-sink.js";
import { FileSink } from "./file/file-sink.js";
import { readInput } from "./input.js";
import type { GuardedFile, JobContext } from "./job-context.js";
import type { Location } from "./location.js";
import type { UploadLimits } from "./s3/part-sink.js";
import {
  descriptorNamed,
  type FileId,
  fsPath,
  onPath,
  sameFile,
  statIfVisible,
} from "../system/paths.js";
import { checkNewName, isWindowsNull, WINDOWS_NULL } from "../system/windows-names.js";

export type { ArchiveTarget };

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
  throw notAnArchiveError(quote(path));
}

/** Opens a file, FIFO or device by its path, with "-" stdout, or an object by its URL. */
export async function openArchiveTarget(
  path: Location,
  options: TargetOptions,
  job: JobContext,
): Promise<ArchiveTarget> {
  const { force } = options;
  if (typeof path !== "string")
    return (await import("./s3/object-target.js")).openObjectTarget(path, options, job);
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
