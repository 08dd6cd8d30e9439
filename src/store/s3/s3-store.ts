// The store for s3:// URLs: it opens, creates, replaces and lists the archives in a bucket.
import type { IncomingMessage } from "node:http";
import type { Readable } from "node:stream";
import { isDeepStrictEqual } from "node:util";
import { EstreamError, reword } from "../../errors.js";
import { looksLikeArchive } from "../../format/identify.js";
import { quote } from "../../text/messages.js";
import type { Resource } from "../http/download.js";
import { openRemote } from "../http/remote-archive.js";
import { locationName, s3Address, s3Url } from "../location.js";
import {
  type FoundArchive,
  inTheWayError,
  type JobContext,
  type Replaceable,
  type Store,
  type Target,
  type WriteOptions,
} from "../store.js";
import { type InputOf, type OutputOf, send, type Sending, serverName } from "./client.js";
import { isNotImplemented, isUnsupported, refusalIn } from "./errors.js";
import { askVersioning } from "./object-attributes.js";
import { checkUploadLimit, uploadTarget } from "./part-sink.js";
import { ReplaceableObject } from "./replace-object.js";
import { Upload, withChoices } from "./upload.js";

function objectResource(url: URL, job: JobContext, VersionId?: string): Resource {
  const address = { ...s3Address(url), VersionId };
  const action = `cannot read ${quote(locationName(url))}`;
  if (address.Key === "" || address.Key.endsWith("/")) {
    throw new EstreamError("io", `${action}: it names a bucket or a prefix, not an object`);
  }
  return {
    action,
    server: serverName(address.Bucket),
    async get(Range, signal) {
      try {
        const { Body } = await send("GetObject", { ...address, Range }, { action, job, signal });
        // With no checksum to validate, the SDK hands over Node's response as it is.
        return Body as unknown as IncomingMessage;
      } catch (error) {
        if (Range && [416, 501].includes(refusalIn(error)?.status ?? 0)) return undefined;
        throw error;
      }
    },
  };
}

/** Reads enough of an object to tell whether it is an archive. The result is empty if there is no object. */
async function firstBytes(url: URL, action: string, job: JobContext): Promise<Buffer> {
  try {
    const range = { ...s3Address(url), Range: "bytes=0-2" };
    let bytes = Buffer.alloc(0);
    await send("GetObject", range, { action, job }, async ({ Body }) => {
      bytes = Buffer.alloc(0);
      // A server may ignore the range.
      for await (const chunk of Body as Readable)
        if ((bytes = Buffer.concat([bytes, chunk])).length > 3) break;
    });
    return bytes;
  } catch (thrown) {
    const [error, refusal] = [thrown as EstreamError, refusalIn(thrown)];
    if (refusal?.name === "NoSuchKey" || refusal?.status === 416) return Buffer.alloc(0);
    if (refusal?.name !== "AccessDenied" && refusal?.name !== "InvalidObjectState") throw error;
    throw reword(error, error.message, {
      hint: "-o first reads what it would replace, which takes s3:GetObject and s3:ListBucket; --force skips that check",
    });
  }
}

async function create(url: URL, options: WriteOptions, job: JobContext): Promise<Target> {
  const label = quote(locationName(url));
  const action = `cannot write ${label}`;

  if (/(^|\/)$/.test(s3Address(url).Key))
    throw new EstreamError("io", `${action}: it names a prefix, not an object`);
  checkUploadLimit(options.maxUploadSize);
  const start = options.force ? undefined : await firstBytes(url, action, job);
  if (start?.length && !looksLikeArchive(start.subarray(0, 3))) throw inTheWayError(label);
  const settings = withChoices({ ContentType: "application/octet-stream" }, options);
  return uploadTarget(new Upload(url, job, settings), options, job);
}

interface ListedObject {
  Key?: string;
  Size?: number;
  VersionId?: string;
  IsLatest?: boolean;
}

/**
 * Fetches one page of a listing. Returns its objects, and the fields to add to the request for the
 * next page, if there is one.
 */
async function listPage(
  request: InputOf<"ListObjectVersions">,
  versions: boolean,
  how: Sending,
): Promise<{ objects: ListedObject[]; next: object | undefined }> {
  const asked = { ...request, EncodingType: "url" as const };
  const page: Partial<OutputOf<"ListObjectsV2"> & OutputOf<"ListObjectVersions">> = await send(
    versions ? "ListObjectVersions" : "ListObjectsV2",
    asked,
    how,
  );
  // The keys are requested URL-encoded, because XML cannot carry every character that a key can
  // hold.
  const decoded = (key?: string): string | undefined =>
    key && page.EncodingType ? decodeURIComponent(key.replaceAll("+", " ")) : key;
  const objects = (page.Versions ?? page.Contents ?? []).map((one) => ({
    ...one,
    Key: decoded(one.Key),
  }));
  const next = versions
    ? { KeyMarker: decoded(page.NextKeyMarker), VersionIdMarker: page.NextVersionIdMarker }
    : { ContinuationToken: page.NextContinuationToken };
  const isStuck = !Object.values(next)[0] || isDeepStrictEqual({ ...request, ...next }, request);
  if (page.IsTruncated && isStuck)
    throw new EstreamError("io", `${how.action}: the server does not give the rest of the list`);
  return { objects, next: page.IsTruncated ? next : undefined };
}

async function listBelow(prefix: URL, versions: boolean, job: JobContext): Promise<FoundArchive[]> {
  const { Bucket, Key: Prefix } = s3Address(prefix);
  const action = `cannot list ${versions ? "the old versions of " : ""}${quote(locationName(prefix))}`;
  const found: FoundArchive[] = [];
  for (let from: object | undefined = {}; from;) {
    const { objects, next } = await listPage({ Bucket, Prefix, ...from }, versions, {
      action,
      job,
    });
    for (const { Key = "", Size: size, VersionId, IsLatest } of objects) {
      if (!Key.startsWith(Prefix))
        throw new EstreamError("io", `${action}: the server listed ${quote(Key)}`);
      const [name, versionId] = [
        Key.slice(Prefix.length),
        IsLatest === false ? VersionId : undefined,
      ];
      if (!Key.endsWith("/"))
        found.push({ location: s3Url({ Bucket, Key }), name, size, versionId });
    }
    from = next;
  }
  return found;
}

async function list(prefix: URL, everyVersion: boolean, job: JobContext): Promise<FoundArchive[]> {
  const versioning = everyVersion && (await askVersioning(s3Address(prefix), job));
  if (versioning === false) return listBelow(prefix, false, job);
  return listBelow(prefix, true, job).catch((error: EstreamError) => {
    // We assume that there are no old versions only if the server implements neither asking about
    // versioning nor listing versions.
    if (isNotImplemented(versioning) && isNotImplemented(error))
      return listBelow(prefix, false, job);
    if (!isUnsupported(error) && refusalIn(error)?.status !== 403) throw error;
    const needs =
      versioning === true
        ? "checking them takes s3:ListBucketVersions and s3:GetObjectVersion"
        : "ruling them out takes s3:GetBucketVersioning, and checking them s3:ListBucketVersions and s3:GetObjectVersion";
    throw reword(error, error.message, { hint: `old versions may list other keys; ${needs}` });
  });
}

async function openToReplace(
  url: URL,
  options: WriteOptions,
  job: JobContext,
): Promise<Replaceable> {
  checkUploadLimit(options.maxUploadSize);
  const archive = await openRemote(objectResource(url, job), job);
  const { body, validator, size } = archive.first;
  if (validator?.[0] !== "etag" || size === undefined) {
    archive.close();
    const message = `will not replace ${quote(locationName(url))}: the server gives no ETag that would show a change`;
    throw new EstreamError("io", message);
  }
  const versionId = (body.headers["x-amz-version-id"] as string | undefined) || undefined;
  return new ReplaceableObject(url, { etag: validator[1], versionId, size }, archive, options, job);
}

export const s3Store: Store<URL> = {
  open: (url, job, versionId) => openRemote(objectResource(url, job, versionId), job),
  create,
  openToReplace,
  list,
};
