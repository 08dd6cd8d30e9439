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
  "it is from a killed or running job; it may hold keys, so delete it once none runs";

export interface MatchOptions {
  /** Gitignore rules for the files of a folder or a prefix to take, in place of `*.estream`. */
  match?: string | readonly string[];
}

export interface Search extends MatchOptions, VersionOptions {
  /** The job is to shut someone out, so even a quiet run must say what it passes over. */
  warns?: boolean;
  /** The job is a proof: take every version of whatever may be an archive. */
  isExhaustive?: boolean;
}

/** Whether these stand for a store or a list of archives, so that each gets its own report. */
export function areSeveral(locations: Location[]): boolean {
  return locations.length > 1 || holdsMany(locations[0]);
}

export function locationsOf(given: Location | readonly Location[]): Location[] {
  const locations = [given].flat();
  if (
    locations.length > 0 &&
    locations.every((one) => typeof one === "string" || one instanceof URL)
  )
    return locations;
  throw new EstreamError("usage", "the archives must be a path or a URL, or a list of them");
}

/** What cannot be read may be one. Its job then says why. */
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
  // A glob such as * also matches what is no archive. One that names archives is believed, or a
  // truncated one would pass unchecked.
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
      // It is no archive to check or to rekey, but the wraps in it open as well as any.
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
  const hint = "--match GLOB chooses other files";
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

/** The archives that these locations stand for, each once. */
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
