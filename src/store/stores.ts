// Chooses the store for a path, URL or stream, and checks the options that apply only to S3.
import { EstreamError } from "../errors.js";
import { archiveSource, type Destination, type Input, sinkFor } from "../io/caller-streams.js";
import { controlled } from "../io/job-control.js";
import { type Stored, storedBytes } from "../io/source.js";
import { statIfVisible } from "../system/paths.js";
import { asBuffer } from "../text/bytes.js";
import { fileStore } from "./file/file-store.js";
import { STDIN } from "./file/input.js";
import { webStore } from "./http/web-store.js";
import { isS3, type Location, s3Address } from "./location.js";
import { s3Store } from "./s3/s3-store.js";
import { cannotReplaceInPlace, type ObjectOptions, type Store, streamTarget } from "./store.js";

/** The store for the streams and bytes that a caller of the library passes in. */
const streamStore: Store<Input | Destination> = {
  open(input, { control }) {
    const source = controlled(archiveSource(input as Input), control);
    const close = (): void => source.close?.();
    if (!(input instanceof Uint8Array)) return { source, close };
    const whole = storedBytes(asBuffer(input));
    const read: Stored["read"] = (...range) => controlled(whole.read(...range), control);
    return { source, close, size: input.length, stored: { ...whole, read } };
  },
  create: (output, options, job) => streamTarget(sinkFor(output as Destination), options, job),
  openToReplace: cannotReplaceInPlace,
};

/**
 * Returns `stream`, or throws if it is a string or URL. It guards the library functions that take
 * only streams and bytes, so that they never treat a string as a path.
 */
export function callerStream<T>(stream: T): T {
  if (typeof stream !== "string" && !(stream instanceof URL)) return stream;
  throw new EstreamError("usage", "this call takes bytes and streams, not a path or a URL");
}

/** Anything that an archive can be read from or written to. */
export type Place = Location | Input | Destination;

export function storeFor(place: Place): Store<Place> {
  if (typeof place === "string") return fileStore as Store<Place>;
  return (place instanceof URL ? (isS3(place) ? s3Store : webStore) : streamStore) as Store<Place>;
}

/**
 * Returns whether `location` can hold many archives: it is a folder, a bucket, or an S3 prefix that
 * ends in a slash.
 */
export function holdsMany(location: Location): boolean {
  if (isS3(location)) return /(^|\/)$/.test(s3Address(location).Key);
  return (
    typeof location === "string" && location !== STDIN && !!statIfVisible(location)?.isDirectory()
  );
}

/**
 * Throws if a version id is given, unless it is non-empty and `places` is exactly one S3 object.
 */
export function checkVersionId(places: Place[], versionId: string | undefined): void {
  if (versionId === undefined) return;
  if (versionId !== "" && places.length === 1 && isS3(places[0]) && !holdsMany(places[0])) return;
  throw new EstreamError("usage", "--version-id takes the id of a version of one s3:// object");
}

/**
 * Throws if options for an S3 object are given for any other kind of place. They would have no
 * effect there, and the user would wrongly believe that they had been applied.
 */
export function checkObjectOptions(
  place: Place,
  { storageClass, sse, sseKmsKeyId }: ObjectOptions,
): void {
  if (isS3(place) || (storageClass ?? sse ?? sseKmsKeyId) === undefined) return;
  throw new EstreamError(
    "usage",
    "--storage-class, --sse and --sse-kms-key-id are for an s3:// output",
  );
}
