// Expands the locations that a user gave (files, folders, URLs and S3 prefixes) into a list of
// archives.
import { listOf } from "../archive/options.js";
import { EstreamError } from "../errors.js";
import { looksLikeArchive } from "../format/identify.js";
import { readRange, readUpTo } from "../io/source.js";
import { fileFound } from "../store/file/file-store.js";
import { type Location, locationName } from "../store/location.js";
import type { FoundArchive } from "../store/store.js";
import { holdsMany, storeFor } from "../store/stores.js";
import { UNFINISHED } from "../system/leftovers.js";
import { statIfVisible } from "../system/paths.js";
import { count, quote } from "../text/messages.js";
import { Gitignore } from "../tree/patterns/gitignore.js";
import { withBracesExpanded } from "../tree/patterns/glob-set.js";
import type { Job, VersionOptions } from "./job.js";

const USUAL_GLOB = "*.estream";
const LEFT_BEHIND =
  "it is from a killed or running job; it may hold keys, so delete it when no job is running";

export interface MatchOptions {
  /**
   * Globs, in gitignore syntax, that select the archives in a folder or below a prefix. The default
   * is `*.estream`.
   */
  match?: string | readonly string[];
}

export interface Search extends MatchOptions, VersionOptions {
  /**
   * Report skipped files as a warning, which even a quiet run prints. This is set when the job
   * removes someone's access, because that person could still open a skipped archive.
   */
  warns?: boolean;
  /**
   * Include old versions of objects, and files of any name that start like an archive. This is set
   * when the job must prove who has access, and so cannot afford to miss an archive.
   */
  isExhaustive?: boolean;
}

/**
 * Returns whether the locations are a list, a folder or a prefix, as opposed to a single archive.
 * Each archive then gets a report of its own.
 */
export function areSeveral(locations: Location[]): boolean {
  return locations.length > 1 || holdsMany(locations[0]);
}

/**
 * Returns the caller's path or URL, or list of them, as a list. Throws a usage error for an empty
 * list or any other value.
 */
export function locationsOf(given: Location | readonly Location[]): Location[] {
  const locations = [given].flat();
  if (
    locations.length > 0 &&
    locations.every((one) => typeof one === "string" || one instanceof URL)
  )
    return locations;
  throw new EstreamError("usage", "the archives must be a path or a URL, or a list of them");
}

/**
 * Returns whether a file's first bytes look like an archive. A file that cannot be read counts as
 * an archive, so that the job tries it and reports the error.
 */
function mayBeArchive(
  { location, size, versionId, obstacle }: FoundArchive,
  job: Job,
): Promise<boolean> | boolean {
  if (size === 0 || (obstacle && !statIfVisible(location as string)?.isFile())) return false;
  const peek = async (part: Job): Promise<boolean> => {
    const { source, stored } = await part.open(location, versionId);
    return looksLikeArchive(await (stored ? readRange(stored, 0, 3) : readUpTo(source, 3)));
  };
  return job.runPart(() => undefined, peek).catch(() => true);
}

async function archivesIn(store: Location, search: Search, job: Job): Promise<FoundArchive[]> {
  const { match, warns, isExhaustive = false } = search;
  const globs = match === undefined ? [USUAL_GLOB] : listOf(match, "match");
  const rules = new Gitignore(globs, withBracesExpanded);
  const label = quote(locationName(store));
  const isUsual = (name: string): boolean => name.endsWith(USUAL_GLOB.slice(1));
  // A catch-all glob such as * also matches files that are not archives, so we check the first
  // bytes of its matches. A file that matches a more specific glob is taken without that check.
  // Otherwise an archive with a damaged start would be skipped and never reported.
  const naming = new Gitignore(
    globs.filter((glob) => !/(^|\/)[*.]+$/.test(glob)),
    withBracesExpanded,
  );
  const isNamed = (name: string): boolean =>
    isUsual(name) || naming.ruleFor(name, true) !== undefined;
  const mayTake = (name: string): boolean =>
    match === undefined ? isExhaustive || isUsual(name) : rules.matches(name);
  const archives: FoundArchive[] = [];
  const others: string[] = [];
  for (const found of await storeFor(store).list!(store, isExhaustive, job)) {
    const { location, name = "", failure, obstacle, isFolder, twin } = found;
    if (twin && mayTake(twin)) continue;
    if (!failure && !obstacle && UNFINISHED.test(name) && mayTake(name)) {
      // This is the temporary file of an unfinished job, so we do not verify or rekey it. But the
      // data keys in it can still be decrypted, so an exhaustive search includes it.
      if (!isExhaustive) job.warn(`left out ${quote(locationName(location))}: ${LEFT_BEHIND}`);
      else if (await mayBeArchive(found, job)) archives.push({ ...found, isUnfinished: true });
      else others.push(name);
      continue;
    }
    const isWanted =
      failure || isFolder || (mayTake(name) && (isNamed(name) || (await mayBeArchive(found, job))));
    const leftOut = `left out ${quote(locationName(location))}: ${obstacle}`;
    if (!isWanted) others.push(name);
    else if (obstacle && !isExhaustive) job.warn(leftOut);
    else
      archives.push(
        obstacle ? { location, size: 0, failure: new EstreamError("io", leftOut) } : found,
      );
  }
  const hint = "--match GLOB selects other files";
  if (archives.length === 0)
    throw new EstreamError("io", `there is no ${globs.join(" or ")} below ${label}`, {
      hint: others[0] && hint,
    });
  if (others.length === 0) return archives;
  const passed = `passed over ${count(others.length, "file")} in ${label}, such as ${quote(others[0])}`;
  const message = others.every(mayTake)
    ? `${passed}, as none starts like an archive`
    : `${passed}; ${hint}`;
  if (warns || !job.host) job.warn(message);
  else job.note(message);
  return archives;
}

async function archivesAt(location: Location, search: Search, job: Job): Promise<FoundArchive[]> {
  try {
    if (holdsMany(location)) return await archivesIn(location, search, job);
    if (typeof location === "string") return [fileFound(location)];
    if (search.versionId) return [{ location, versionId: search.versionId }];
    const below = search.isExhaustive
      ? await storeFor(location).list?.(location, true, job)
      : undefined;
    const versions = below?.filter(({ name }) => name === "");
    return versions?.length ? versions : [{ location }];
  } catch (failure) {
    if (!(failure instanceof EstreamError)) throw failure;
    return [{ location, failure, size: 0 }];
  }
}

/**
 * Returns the archives that the locations name or contain, without duplicates. A location that
 * cannot be listed yields an entry with `failure` set.
 */
export async function findArchives(
  locations: Location[],
  search: Search,
  job: Job,
): Promise<FoundArchive[]> {
  const unique = new Map<string, FoundArchive>();
  for (const location of locations) {
    for (const found of await archivesAt(location, search, job))
      unique.set(`${String(found.location)}\0${found.versionId}`, found);
  }
  return [...unique.values()];
}
