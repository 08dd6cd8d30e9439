import type { IncomingMessage } from "node:http";
import type { Readable } from "node:stream";
import { EstreamError, ioError, reword } from "../../errors.js";
import { looksLikeArchive } from "../../format/identify.js";
import { quote } from "../../text/messages.js";
import type { Resource } from "../http/answer.js";
import { isS3, locationName, s3Address, s3Url } from "../location.js";
import { type ArchiveTarget, inTheWayError, type JobContext, outputOfJob } from "../store.js";
import { send } from "./client.js";
import { refusalIn } from "./errors.js";
import { checkUploadLimit, PartSink, type UploadLimits } from "./part-sink.js";
import { Upload } from "./upload.js";

export function objectResource(url: URL): Resource {
  const address = s3Address(url);
  const action = `cannot read ${quote(locationName(url))}`;
  if (address.Key === "" || address.Key.endsWith("/")) {
    throw new EstreamError("io", `${action}: it names a bucket or a prefix, not an object`);
  }
  return {
    action,
    retries: true,
    async get(Range, signal) {
      try {
        const { Body } = await send("GetObject", { ...address, Range }, { action, signal });
        // With no checksum to validate, the SDK hands over Node's response as it is.
        return Body as unknown as IncomingMessage;
      } catch (error) {
        if (Range && [416, 501].includes(refusalIn(error)?.status ?? 0)) return undefined;
        throw error;
      }
    },
  };
}

export function uploadTarget(upload: Upload, limits: UploadLimits, job: JobContext): ArchiveTarget {
  const sink = new PartSink(upload, limits);
  const output = outputOfJob(sink, job.control);
  const discard = (): Promise<void> => sink.abort();
  const commit = async (): Promise<void> => {
    try {
      await output.flush();
      await sink.finish();
    } finally {
      await discard();
    }
  };
  const expect = (size: number): void => void (sink.expectedSize = size);
  return { output, ids: [], expect, commit, abandon: discard, discard };
}

/** Empty if there is no object. */
async function firstBytes(url: URL, action: string, { control }: JobContext): Promise<Buffer> {
  try {
    const range = { ...s3Address(url), Range: "bytes=0-2" };
    const body = (await send("GetObject", range, { action, control })).Body as Readable;
    const read = async (): Promise<Buffer> => {
      let bytes = Buffer.alloc(0);
      // A server may ignore the range.
      for await (const chunk of body) if ((bytes = Buffer.concat([bytes, chunk])).length > 3) break;
      return bytes;
    };
    return await control.race(read).finally(() => body.destroy());
  } catch (thrown) {
    const [error, refusal] = [ioError(action, thrown), refusalIn(thrown)];
    if (refusal?.name === "NoSuchKey" || refusal?.status === 416) return Buffer.alloc(0);
    if (refusal?.name !== "AccessDenied" && refusal?.name !== "InvalidObjectState") throw error;
    throw reword(error, error.message, {
      hint: "-o first reads what it would replace, which takes s3:GetObject and s3:ListBucket; --force does not",
    });
  }
}

export async function openObjectTarget(
  url: URL,
  options: UploadLimits & { force?: boolean },
  job: JobContext,
): Promise<ArchiveTarget> {
  const label = quote(locationName(url));
  const action = `cannot write ${label}`;
  if (!isS3(url))
    throw new EstreamError("usage", `${action}: the only URLs that can be written are s3://`);
  if (/(^|\/)$/.test(s3Address(url).Key))
    throw new EstreamError("io", `${action}: it names a prefix, not an object`);
  checkUploadLimit(options.maxUploadSize);
  const start = options.force ? undefined : await firstBytes(url, action, job);
  if (start?.length && !looksLikeArchive(start.subarray(0, 3))) throw inTheWayError(label);
  return uploadTarget(
    new Upload(url, job, { ContentType: "application/octet-stream" }),
    options,
    job,
  );
}

/** The objects below a prefix whose keys end in `suffix`. */
export async function listObjects(
  prefix: URL,
  suffix: string,
): Promise<{ url: URL; size: number | undefined }[]> {
  const { Bucket, Key: Prefix } = s3Address(prefix);
  const action = `cannot list ${quote(locationName(prefix))}`;
  const objects = [];
  for (let ContinuationToken: string | undefined; ;) {
    // XML cannot carry every character that a key can hold.
    const request = { Bucket, Prefix, ContinuationToken, EncodingType: "url" as const };
    const page = await send("ListObjectsV2", request, { action });
    for (const { Key: listed = "", Size: size } of page.Contents ?? []) {
      if (!listed.endsWith(suffix)) continue;
      const Key = page.EncodingType ? decodeURIComponent(listed.replaceAll("+", " ")) : listed;
      if (!Key.startsWith(Prefix))
        throw new EstreamError("io", `${action}: the server listed ${quote(Key)}`);
      objects.push({ url: s3Url({ Bucket, Key }), size });
    }
    if (!page.IsTruncated) return objects;
    const next = page.NextContinuationToken;
    if (!next || next === ContinuationToken)
      throw new EstreamError("io", `${action}: the server does not give the rest of the list`);
    ContinuationToken = next;
  }
}
