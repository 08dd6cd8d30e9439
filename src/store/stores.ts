import { EstreamError } from "../errors.js";
import { statIfVisible } from "../system/paths.js";
import { quote } from "../text/messages.js";
import { findFiles } from "./file/file-store.js";
import { isS3, type Location, locationName, s3Address } from "./location.js";
import type { JobContext } from "./store.js";

const SUFFIX = ".estream";

export interface FoundArchive {
  location: Location;
  /** As `locationName` gives it. */
  name: string;
  size?: number;
  /** It stands for a store, or a part of one, that could not be listed. */
  failure?: EstreamError;
}

export function foundArchive(location: Location, more?: Partial<FoundArchive>): FoundArchive {
  const size =
    typeof location === "string" && location !== "-" ? statIfVisible(location)?.size : undefined;
  return { location, name: locationName(location), size: size ? Number(size) : undefined, ...more };
}

/** A folder, a bucket, or a prefix that ends in a slash. */
export function isStore(location: Location): boolean {
  if (isS3(location)) return /(^|\/)$/.test(s3Address(location).Key);
  return (
    typeof location === "string" &&
    location !== "-" &&
    statIfVisible(location)?.isDirectory() === true
  );
}

async function listStore(store: Location, job: JobContext): Promise<FoundArchive[]> {
  if (typeof store === "string")
    return findFiles(store, SUFFIX, (message) => job.warn(message)).map(({ path, failure }) =>
      foundArchive(path, { failure }),
    );
  const { listObjects } = await import("./s3/s3-store.js");
  return (await listObjects(store, SUFFIX)).map(({ url, size }) => foundArchive(url, { size }));
}

async function archivesIn(store: Location, job: JobContext): Promise<FoundArchive[]> {
  try {
    const archives = await listStore(store, job);
    if (archives.length > 0) return archives;
    throw new EstreamError("io", `there is no *${SUFFIX} below ${quote(locationName(store))}`);
  } catch (failure) {
    if (!(failure instanceof EstreamError)) throw failure;
    return [foundArchive(store, { failure })];
  }
}

/** The archives that these locations stand for, each once. */
export async function findArchives(
  locations: Location[],
  job: JobContext,
): Promise<FoundArchive[]> {
  const unique = new Map<string, FoundArchive>();
  for (const location of locations) {
    for (const archive of isStore(location)
      ? await archivesIn(location, job)
      : [foundArchive(location)])
      unique.set(String(archive.location), archive);
  }
  return [...unique.values()];
}

/** Undefined unless the size of each object is known. A file may be read in several passes. */
export function totalSize(archives: FoundArchive[], passesOverFiles = 1): number | undefined {
  let total = 0;
  for (const { location, size } of archives) {
    if (typeof location === "string") total += passesOverFiles * (size ?? 0);
    else if (size === undefined) return undefined;
    else total += size;
  }
  return total || undefined;
}
