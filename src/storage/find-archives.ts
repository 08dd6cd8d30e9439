import { EstreamError } from "../errors.js";
import { statIfVisible } from "../system/paths.js";
import { quote } from "../text/escape.js";
import { findFiles } from "./file/find-files.js";
import { isS3, type Location, locationName, parseLocation, s3Address } from "./location.js";

const SUFFIX = ".estream";

export interface FoundArchive {
  location: Location;
  /** As `locationName` gives it. */
  name: string;
  size?: number;
  /** It stands for a store, or a part of one, that could not be listed. */
  failure?: EstreamError;
}

type Warn = (message: string) => void;

function found(location: Location, more?: Partial<FoundArchive>): FoundArchive {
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

async function listStore(store: Location, warn: Warn): Promise<FoundArchive[]> {
  if (typeof store === "string")
    return findFiles(store, SUFFIX, warn).map(({ path, failure }) => found(path, { failure }));
  const { listObjects } = await import("./s3/list-objects.js");
  return (await listObjects(store, SUFFIX)).map(({ url, size }) => found(url, { size }));
}

async function archivesIn(store: Location, warn: Warn): Promise<FoundArchive[]> {
  try {
    const archives = await listStore(store, warn);
    if (archives.length > 0) return archives;
    throw new EstreamError("io", `there is no *${SUFFIX} below ${quote(locationName(store))}`);
  } catch (failure) {
    if (!(failure instanceof EstreamError)) throw failure;
    return [found(store, { failure })];
  }
}

export interface Archives {
  archives: FoundArchive[];
  /** The operands could stand for more than one, whether or not they do. */
  several: boolean;
}

/** The archives that the operands of a command stand for, each once. */
export async function findArchives(operands: string[], warn: Warn): Promise<Archives> {
  const locations = [...new Set(operands)].map(parseLocation);
  const unique = new Map<string, FoundArchive>();
  for (const location of locations) {
    for (const archive of isStore(location) ? await archivesIn(location, warn) : [found(location)])
      unique.set(String(archive.location), archive);
  }
  return {
    archives: [...unique.values()],
    several: locations.length > 1 || locations.some(isStore),
  };
}

/** Undefined unless the size of each is known. */
export function totalSize(archives: FoundArchive[]): number | undefined {
  const isKnown = archives.every(
    ({ location, size }) => typeof location === "string" || size !== undefined,
  );
  return (isKnown && archives.reduce((sum, { size = 0 }) => sum + size, 0)) || undefined;
}
