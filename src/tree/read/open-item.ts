// Opens one item of a pack so that it can be streamed: a file, a folder, a symlink, a pipe or a
// command.
import { type BigIntStats, closeSync, readlinkSync, readSync } from "node:fs";
import { systemCode } from "../../errors.js";
import type { Metadata } from "../../format/metadata.js";
import { controlled, type JobControl } from "../../io/job-control.js";
import { type Source, sourceOf } from "../../io/source.js";
import { isPipe, openInput } from "../../store/file/input.js";
import type { JobContext } from "../../store/store.js";
import { onPath } from "../../system/paths.js";
import { runCommand } from "../../system/shell-command.js";
import { EMPTY } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { metadataOf, openRegularFile, SteadyFileSource } from "./steady-file.js";
import { type Item, statItem } from "./walk.js";

export interface OpenItem {
  metadata: Metadata;
  content: Source;
  /** The stats of the open file, if it is a regular one. */
  stats?: BigIntStats;
  /** True for a pipe. The end of a pipe does not show whether the program that wrote it has failed. */
  isPipe?: boolean;
}

interface OpenSettings {
  dereference: boolean;
  /** Whether a command writes to our stderr. */
  showsErrors: boolean;
}

function openFile(path: string, dereference: boolean, job: JobContext): OpenItem {
  const [fd, stats] = openRegularFile(path, dereference);
  try {
    // A file cannot be left out once its stream has begun, so this finds out first whether it can be
    // read.
    if (job.keepGoing) onPath("read", path, () => readSync(fd, Buffer.alloc(1), 0, 1, 0));
  } catch (error) {
    if (systemCode(error) !== "ESPIPE") {
      closeSync(fd);
      throw error;
    }
  }
  const onFault = (fault: unknown): void => job.tolerate(fault, "kept as far as it was read");
  const content = new SteadyFileSource(fd, path, job.control, stats, onFault);
  return { metadata: metadataOf("file", stats), content, stats };
}

/** A pipe's own mode and time say nothing about its data, so none are stored. */
async function openStream(path: string, control: JobControl): Promise<OpenItem> {
  const { source, stats } = await openInput(path, "the data", control);
  const origin = stats.isFile() ? { stats } : { isPipe: isPipe(stats) };
  return { metadata: { type: "file" }, content: source, ...origin };
}

/**
 * Returns an item's metadata and content, which the caller must close. Throws an `io` error if it
 * cannot be opened.
 */
export function openItem(
  { type, name, path, metadata }: Item,
  { dereference, showsErrors }: OpenSettings,
  job: JobContext,
): OpenItem | Promise<OpenItem> {
  if (type === "file") return openFile(path, dereference, job);
  if (type === "stream") return openStream(path, job.control);
  if (type === "command") {
    const source = controlled(runCommand(path, quote(name), showsErrors), job.control);
    return { metadata: { type: "file" }, content: source };
  }
  if (type === "directory") return { metadata: metadata!, content: sourceOf(EMPTY) };
  return { metadata: metadataOf(type, statItem(path, false)), content: sourceOf(linkTarget(path)) };
}

/** Returns the path that a symlink points to, with forward slashes on every platform. */
export function linkTarget(path: string): Buffer {
  const target = onPath("read", path, (link) => readlinkSync(link, "buffer"));
  return process.platform === "win32"
    ? Buffer.from(target.toString().replaceAll("\\", "/"))
    : target;
}
