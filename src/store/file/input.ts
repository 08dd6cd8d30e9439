// Opens a path or stdin for reading, and picks the right kind of source for a file, pipe, terminal
// or device.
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

/**
 * An input that has just been opened. `source` is set only for pipes and terminals, because
 * `openInput` creates the source for a file.
 */
type Opened = Omit<OpenInput, "source"> & { source: Source | undefined };

/** What stdin is being read for, such as "the archive". Stdin can serve only one purpose. */
let stdinUse: string | undefined;

/**
 * The inherited descriptors, such as stdin, that are already being read. If `awaitFirstBytes`
 * opened a descriptor, its value is the open input, which `openInput` then takes over.
 */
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
  // An inherited socket cannot be opened again through /dev/fd, so its descriptor is used as it is.
  const inherited = stats?.isSocket() ? descriptorNamed(path) : undefined;
  if (!stats?.isFIFO()) return inherited ?? fs.openSync(fsPath(path), "r");
  // Opening a FIFO normally blocks until it has a writer, and cannot be cancelled. On Linux we open
  // it without blocking, and the first read does the waiting, which can be cancelled.
  const flags = process.platform === "linux" ? fs.constants.O_NONBLOCK : fs.constants.O_RDONLY;
  return new Promise((resolve, reject) =>
    fs.open(fsPath(path), flags, (error, fd) => (error ? reject(error) : resolve(fd))),
  );
}

export function isPipe(stats: BigIntStats): boolean {
  return stats.isFIFO() || stats.isSocket();
}

/**
 * Returns whether `path` names a pipe that this process inherited, as in `a | estream` or `estream
 * <(a)`. The program at the other end then probably shares our terminal.
 */
export function isInheritedPipe(path: Location): path is string {
  if (path instanceof URL) return false;
  const fd = descriptorOf(path);
  const stats = fd === 0 ? fs.fstatSync(0, { bigint: true }) : fd && statIfVisible(path);
  return stats ? isPipe(stats) : false;
}

function labelOf(path: string): string {
  return path === STDIN ? "stdin" : quote(path);
}

/**
 * Returns a source for a pipe or terminal, whose reads may have to wait. Returns undefined for any
 * other descriptor.
 */
function waitingSource(fd: number, stats: BigIntStats, label: string): Source | undefined {
  if (!isPipe(stats) && !isTerminal(fd)) return undefined;
  if (fd === 0 && !isPipe(stats)) return new IterableSource(process.stdin, label);
  // An application that uses the library may have read the start of stdin itself. The next bytes
  // are then buffered in process.stdin, so we must read that stream and not the descriptor.
  if (fd === 0 && isStdinStreamInUse()) {
    // A stream with an encoding silently replaces bytes that are not valid text, so it is refused.
    if (process.stdin.readableEncoding) {
      throw new EstreamError("usage", "process.stdin is being read as text, which changes bytes", {
        hint: "do not call process.stdin.setEncoding",
      });
    }
    return new IterableSource(process.stdin, label);
  }
  // On macOS, the event loop is never told that a named FIFO has ended, so such a FIFO is read from
  // the thread pool. A named FIFO has a link count above 0 there, and an anonymous pipe does not.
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

/**
 * Opens a file, pipe, device or stdin for reading. `use` says what it holds, such as "the archive",
 * for the error that is thrown if stdin is opened twice.
 */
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
  // Stdin is read from its current position even if it is a regular file, because the parent
  // process may have read a part of it already.
  if (fd === 0 || !stats.isFile()) return { source: new FileSource(fd, label, control), stats, fd };
  return { source: new SeekingFileSource(fd, label, control), stats, fd };
}

/**
 * Waits until each inherited pipe among `paths` has delivered a byte or ended, and skips pipes that
 * are already being read. No data is lost: `openInput` later returns it. This lets the program that
 * writes the pipe finish its own prompt before we ask for a passphrase.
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

/**
 * Opens `path`, reads up to `limit` bytes from its start, and closes it. Returns the bytes and the
 * file's stats.
 */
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
