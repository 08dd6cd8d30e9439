import fs, { type BigIntStats } from "node:fs";
import { EstreamError, ioError } from "../../errors.js";
import { IterableSource } from "../../io/caller-streams.js";
import { controlled, JobControl } from "../../io/job-control.js";
import { readUpTo, type Source, sourceOf } from "../../io/source.js";
import {
  descriptorNamed,
  fsPath,
  isWindowsNull,
  statIfVisible,
  WINDOWS_NULL,
} from "../../system/paths.js";
import { isStdinStreamInUse } from "../../system/standard-streams.js";
import { isTerminal } from "../../system/terminal.js";
import { quote } from "../../text/messages.js";
import type { Location } from "../location.js";
import { FileSource, SeekingFileSource } from "./file-source.js";
import { PipeSource, ThreadPoolSource } from "./pipes.js";

export const STDIN = "-";

interface OpenInput {
  source: Source;
  stats: BigIntStats;
  fd: number;
}

/** `source` is set only for pipes and terminals. A file gets its source in `openInput`. */
type Opened = Omit<OpenInput, "source"> & { source: Source | undefined };

let stdinUse: string | undefined;

/** The inherited descriptors in use. Those that `awaitFirstBytes` opened keep their input here. */
const inheritedInputs = new Map<number, Opened | undefined>();

function descriptorOf(path: string): number | undefined {
  return path === STDIN ? 0 : descriptorNamed(path);
}

export function isStdin(path: string): boolean {
  return descriptorOf(path) === 0;
}

function claimStdin(use: string): void {
  if (stdinUse !== undefined) {
    throw new EstreamError("usage", `stdin cannot carry both ${stdinUse} and ${use}`, {
      hint: "give one of them as a file, or as <(COMMAND)",
    });
  }
  stdinUse = use;
}

async function openToRead(path: string): Promise<number> {
  if (isWindowsNull(path)) return fs.openSync(WINDOWS_NULL, "r");
  const stats = statIfVisible(path);
  // A socket cannot be opened again by name.
  const inherited = stats?.isSocket() ? descriptorNamed(path) : undefined;
  if (!stats?.isFIFO()) return inherited ?? fs.openSync(fsPath(path), "r");
  // Opening a FIFO blocks until it has a writer. On Linux the first read can wait instead, and be cancelled.
  const flags = process.platform === "linux" ? fs.constants.O_NONBLOCK : fs.constants.O_RDONLY;
  return new Promise((resolve, reject) =>
    fs.open(fsPath(path), flags, (error, fd) => (error ? reject(error) : resolve(fd))),
  );
}

export function isPipe(stats: BigIntStats): boolean {
  return stats.isFIFO() || stats.isSocket();
}

/** True for `a | estream` and `estream <(a)`, where the other program shares our terminal. */
export function isInheritedPipe(path: Location): path is string {
  if (path instanceof URL) return false;
  const fd = descriptorOf(path);
  const stats = fd === 0 ? fs.fstatSync(0, { bigint: true }) : fd && statIfVisible(path);
  return stats ? isPipe(stats) : false;
}

function labelOf(path: string): string {
  return path === STDIN ? "stdin" : quote(path);
}

function waitingSource(fd: number, stats: BigIntStats, label: string): Source | undefined {
  if (!isPipe(stats) && !isTerminal(fd)) return undefined;
  if (fd === 0 && !isPipe(stats)) return new IterableSource(process.stdin, label);
  // An application may have read the start of stdin itself, and Node's stream then holds what follows.
  if (fd === 0 && isStdinStreamInUse()) {
    // The stream would replace each byte that is not valid text, and nothing would show the loss.
    if (process.stdin.readableEncoding) {
      throw new EstreamError("usage", "process.stdin is being read as text, which changes bytes", {
        hint: "do not call its setEncoding",
      });
    }
    return new IterableSource(process.stdin, label);
  }
  // On macOS, the event loop is never told that a named FIFO has ended, so a thread reads it.
  // There, a link count above 0 tells a named FIFO from a pipe.
  const endsUnnoticed = process.platform === "darwin" && stats.isFIFO() && stats.nlink > 0n;
  return isPipe(stats) && !endsUnnoticed
    ? new PipeSource(fd, label)
    : new ThreadPoolSource(fd, label);
}

async function open(path: string): Promise<Opened> {
  const label = labelOf(path);
  try {
    const fd = isStdin(path) ? 0 : await openToRead(path);
    const stats = fs.fstatSync(fd, { bigint: true });
    if (stats.isDirectory()) {
      fs.closeSync(fd);
      throw new Error("it is a folder");
    }
    return { source: waitingSource(fd, stats, label), stats, fd };
  } catch (error) {
    throw ioError(`cannot read ${label}`, error);
  }
}

/** Opens a file, pipe, device or stdin. `use` names what it carries, as in "the archive". */
export async function openInput(
  path: string,
  use: string,
  control: JobControl,
): Promise<OpenInput> {
  const descriptor = descriptorOf(path);
  if (descriptor === 0) claimStdin(use);
  const awaited = descriptor === undefined ? undefined : inheritedInputs.get(descriptor);
  if (descriptor !== undefined) inheritedInputs.set(descriptor, undefined);
  const { source, stats, fd } = awaited ?? (await open(path));
  if (source) return { source: controlled(source, control), stats, fd };
  const label = (): string => labelOf(path);
  // Whoever handed us stdin may have read some of it already.
  if (fd === 0 || !stats.isFile()) return { source: new FileSource(fd, label, control), stats, fd };
  return { source: new SeekingFileSource(fd, label, control), stats, fd };
}

/**
 * Waits until each inherited pipe among `paths` has given bytes or ended, unless it is being read
 * already. The bytes are kept for `openInput`.
 */
export async function awaitFirstBytes(paths: Location[]): Promise<void> {
  for (const path of paths.filter(isInheritedPipe)) {
    const descriptor = descriptorOf(path)!;
    if (inheritedInputs.has(descriptor)) continue;
    const input = await open(path);
    inheritedInputs.set(descriptor, input);
    input.source &&= sourceOf(await readUpTo(input.source, 1), input.source);
  }
}

/** The start of an input, up to `limit` bytes. */
export async function readInput(
  path: string,
  use: string,
  limit: number,
): Promise<{ bytes: Buffer; stats: BigIntStats }> {
  const { source, stats } = await openInput(path, use, new JobControl());
  try {
    return { bytes: await readUpTo(source, limit), stats };
  } finally {
    source.close?.();
  }
}
