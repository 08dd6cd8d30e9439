// Opens an archive on a web server or in a bucket. It fetches the end first, where the index is, and
// offers random access if the server supports ranges. Otherwise the archive is read from its start.
import { EstreamError } from "../../errors.js";
import { controlled } from "../../io/job-control.js";
import { readUpTo, type Source, sourceOf, type Stored } from "../../io/source.js";
import type { JobContext, OpenArchive } from "../store.js";
import { type Answer, Download, isSameVersion, requestRange, type Resource } from "./download.js";
import { ParallelDownload } from "./parallel-download.js";

/** The end of an archive is fetched first and kept. This much holds the index of thousands of files. */
const TAIL_SIZE = 256 << 10;
/**
 * A new request costs about as much as reading this many bytes, so a shorter gap is read and
 * discarded, not skipped.
 */
const SEEK_COST = 128 << 10;

/**
 * Returns whether an answer holds the end of the resource, and has the validator that is needed to
 * request more ranges safely.
 */
function isTail({ isRange, validator, start, size }: Answer): boolean {
  return isRange && validator !== undefined && size! - start <= TAIL_SIZE;
}

/**
 * Returns an answer that holds the end of the resource if the server supports that, and otherwise
 * an answer that holds all of it.
 */
async function firstAnswer(resource: Resource, signal: AbortSignal): Promise<Answer> {
  const tail = await requestRange(resource, `bytes=-${TAIL_SIZE}`, signal);
  if (tail && isTail(tail)) return tail;
  if (tail?.isRange) tail.body.destroy();
  const whole = tail?.isRange === false ? tail : await requestRange(resource, undefined, signal);
  if (whole?.start !== 0) {
    whole?.body.destroy();
    throw new EstreamError(
      "io",
      `${resource.action}: the server sent only a part of the file when asked for all of it`,
    );
  }
  // Some servers support ranges, but not ranges that count from the end. Now that the size is
  // known, the end can be requested by its position.
  const { size = 0, validator, body } = whole;
  const mayHaveRanges = !tail || body.headers["accept-ranges"] === "bytes";
  if (!mayHaveRanges || !validator || size <= TAIL_SIZE) return whole;
  const range = `bytes=${size - TAIL_SIZE}-${size - 1}`;
  const second = await requestRange(resource, range, signal).catch(() => undefined);
  const isUsable = second && isTail(second) && isSameVersion(whole, second);
  (isUsable ? whole : second)?.body.destroy();
  return isUsable ? second : whole;
}

/**
 * Opens an archive in a bucket or on a web server. Every read returns bytes of the same version of
 * the archive, and fails if the archive has changed.
 */
export async function openRemote(
  resource: Resource,
  { control, retryPolicy }: JobContext,
): Promise<OpenArchive & { first: Answer }> {
  const opening = new AbortController();
  const { signal } = opening;
  const attempt = async (): Promise<Answer> => {
    const answer = await firstAnswer(resource, signal);
    if (signal.aborted) answer.body.destroy();
    return answer;
  };
  const first = await control
    .race(() => retryPolicy.retry({ server: resource.server, signal, attempt }))
    .finally(() => opening.abort());
  const { start, size } = first;
  const archive = (source: Source, stored?: Stored): OpenArchive & { first: Answer } => ({
    source,
    stored,
    size,
    first,
    close: () => source.close?.(),
  });
  const origin = { resource, version: first, retryPolicy };
  const download = new Download(origin, { first, start, end: size ?? Infinity });
  if (!isTail(first) || size === undefined) return archive(controlled(download, control));

  const tail = await readUpTo(controlled(download, control, false), Infinity).finally(() =>
    download.close(),
  );
  const read = (offset: number, length = size): Source => {
    const end = Math.min(offset + length, size);
    const suffix = tail.subarray(Math.max(0, offset - start), Math.max(0, end - start));
    return controlled(
      new ParallelDownload(origin, offset, Math.min(end, start), sourceOf(suffix)),
      control,
    );
  };
  return archive(read(0), { size, seekCost: SEEK_COST, read });
}
