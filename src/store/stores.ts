import { EstreamError } from "../errors.js";
import type { Destination, Input } from "../io/caller-streams.js";
import { statIfVisible } from "../system/paths.js";
import { quote } from "../text/messages.js";
import { fileFound, fileStore } from "./file/file-store.js";
import { STDIN } from "./file/input.js";
import { webStore } from "./http/web-store.js";
import { isS3, type Location, locationName, s3Address } from "./location.js";
import { s3Store } from "./s3/s3-store.js";
import type { FoundArchive, JobContext, Store } from "./store.js";
import { streamStore } from "./stream-store.js";

const SUFFIX = ".estream";

/** Anything that an archive can be read from or written to. */
export type Place = Location | Input | Destination;

export function storeFor(place: Place): Store<Place> {
  if (typeof place === "string") return fileStore as Store<Place>;
  return (place instanceof URL ? (isS3(place) ? s3Store : webStore) : streamStore) as Store<Place>;
}

/** A folder, a bucket, or a prefix that ends in a slash. */
export function holdsMany(location: Location): boolean {
  if (isS3(location)) return /(^|\/)$/.test(s3Address(location).Key);
  return (
    typeof location === "string" && location !== STDIN && !!statIfVisible(location)?.isDirectory()
  );
}

async function archivesAt(location: Location, job: JobContext): Promise<FoundArchive[]> {
  if (!holdsMany(location))
    return [typeof location === "string" ? fileFound(location) : { location }];
  try {
    const archives = await storeFor(location).list!(location, (name) => name.endsWith(SUFFIX), job);
    if (archives.length > 0) return archives;
    throw new EstreamError("io", `there is no *${SUFFIX} below ${quote(locationName(location))}`);
  } catch (failure) {
    if (!(failure instanceof EstreamError)) throw failure;
    return [{ location, failure, size: 0 }];
  }
}

/** The archives that these locations stand for, each once. */
export async function findArchives(
  locations: Location[],
  job: JobContext,
): Promise<FoundArchive[]> {
  const unique = new Map<string, FoundArchive>();
  for (const location of locations)
    for (const archive of await archivesAt(location, job))
      unique.set(String(archive.location), archive);
  return [...unique.values()];
}
