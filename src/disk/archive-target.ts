import fs, { type BigIntStats } from "node:fs";
import { EstreamError, ioError } from "../errors.js";
import { looksLikeArchive } from "../format/identify.js";
import { Output } from "../io/output.js";
import { quote } from "../text/escape.js";
import { AtomicFile } from "./atomic-file.js";
import { FdSink } from "./fd-sink.js";
import { openPath, readInput } from "./input.js";
import { descriptorNamed, type FileId, sameFile, statIfVisible } from "./paths.js";
import { isTerminal } from "./terminal.js";

/** A file that a command reads, and so must not write over. `role` reads like "a key file". */
export interface GuardedFile {
  id: FileId;
  role: string;
}

/** Where an archive goes. */
export interface ArchiveTarget {
  output: Output;
  /** The files that are, or are about to be replaced by, the archive. */
  ids: FileId[];
  commit(warn: (message: string) => void): Promise<void> | void;
  discard(): void;
}

export function refuseGuarded(id: FileId, label: string, guarded: GuardedFile[]): void {
  const clash = guarded.find((file) => sameFile(file.id, id));
  if (clash)
    throw new EstreamError("unsafe-path", `will not write to ${label}: it is ${clash.role}`);
}

export function isStdout(path: string | undefined): boolean {
  return path === undefined || path === "-" || descriptorNamed(path) === 1;
}

function directTarget(fd: number, label: string, guarded: GuardedFile[]): ArchiveTarget {
  const stats = fs.fstatSync(fd, { bigint: true });
  if (stats.isFile()) refuseGuarded(stats, label, guarded);
  const close = (): void => void (fd > 2 && fs.closeSync(fd));
  const ids = stats.isFile() ? [stats] : [];
  return { output: new Output(new FdSink(fd, label)), ids, commit: close, discard: close };
}

async function checkReplaceable(path: string, stats: BigIntStats): Promise<void> {
  if (stats.size === 0n || looksLikeArchive((await readInput(path, "the output", 3)).bytes)) return;
  throw new EstreamError("exists", `${quote(path)} exists, and is not an archive`, {
    hint: "choose another name, or replace it with --force",
  });
}

/** `path` is what -o gave, if anything. */
export async function openArchiveTarget(
  path: string | undefined,
  { force = false, guarded }: { force?: boolean; guarded: GuardedFile[] },
): Promise<ArchiveTarget> {
  if (path === undefined && isTerminal(1)) {
    throw new EstreamError("usage", "will not write an archive to a terminal", {
      hint: "give -o FILE, or pipe it on; -o - insists",
    });
  }
  if (path === undefined || path === "-") return directTarget(1, "stdout", guarded);

  const label = quote(path);
  const existing = statIfVisible(path);
  if (existing?.isDirectory() || path.endsWith("/") || path === "") {
    throw new EstreamError("io", `cannot write ${label}: it names a folder, not a file`);
  }
  const inherited = existing && descriptorNamed(path);
  if (inherited !== undefined) return directTarget(inherited, label, guarded);
  if (existing && !existing.isFile()) {
    const fd = await openPath(path, fs.constants.O_WRONLY).catch((error) => {
      throw ioError(`cannot write ${label}`, error);
    });
    return directTarget(fd, label, guarded);
  }

  if (existing) refuseGuarded(existing, label, guarded);
  if (existing && !force) await checkReplaceable(path, existing);
  const file = new AtomicFile(path);
  return {
    output: new Output(new FdSink(file.fd, label)),
    ids: existing ? [file.id, existing] : [file.id],
    commit: async (warn) => {
      const shortfall = existing && (await file.inherit(existing));
      file.commit({ mode: existing && Number(existing.mode) & 0o777 });
      if (shortfall) warn(shortfall.message);
    },
    discard: () => file.discard(),
  };
}
