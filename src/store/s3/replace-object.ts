// Replaces an archive in a bucket, for `rekey --in-place`. Where it can, it uploads only a new first
// part and has the server copy the rest. It fails if another writer changes the object meanwhile.
import type { Readable } from "node:stream";
import { EstreamError } from "../../errors.js";
import { forEachAtOnce } from "../../io/job-control.js";
import { readRange, type Source, type Stored } from "../../io/source.js";
import { lazy } from "../../runtime.js";
import { quote } from "../../text/messages.js";
import { locationName, s3Address, type S3Address } from "../location.js";
import { TransientFailure } from "../retry-policy.js";
import {
  type Caveats,
  changedError,
  type JobContext,
  type OpenArchive,
  type Replaceable,
  type Target,
  type WriteOptions,
} from "../store.js";
import { type OutputOf, send } from "./client.js";
import { isUnsupported, refusalIn } from "./errors.js";
import { keepsVersions, mayHideLock, ObjectAttributes } from "./object-attributes.js";
import { uploadTarget } from "./part-sink.js";
import { bareEtag, MAX_PARTS, md5, MIN_PART_SIZE, Upload, withChoices } from "./upload.js";

/**
 * The longest start of an archive that is replaced while the server copies the rest. At this
 * length, reading the start twice and sending the first part transfers less than 20 MB.
 */
const MAX_HEAD = 2 << 20;
const COPIES_AT_ONCE = 12;

type Head = OutputOf<"HeadObject">;

interface ObjectVersion {
  /** The ETag exactly as the server sent it, with any quotes. */
  etag: string;
  /** The version id, which is undefined if the bucket keeps no versions. */
  versionId: string | undefined;
  size: number;
}

/** The server accepted a request to copy a part, but its answer shows that it did not make the copy. */
class NoPartCopy extends Error {}

function lacksPartCopy(error: unknown): boolean {
  const status = error instanceof TransientFailure ? 0 : (refusalIn(error)?.status ?? 0);
  return error instanceof NoPartCopy || [400, 405, 409, 412, 501].includes(status);
}

export class ReplaceableObject implements Replaceable {
  readonly source: Source;
  readonly stored: Stored | undefined;
  readonly size: number;
  readonly close: () => void;
  readonly head: Replaceable["head"];
  readonly caveats: Caveats = {};
  private readonly address: S3Address;
  private readonly label: string;
  private copyCondition: string | undefined;

  constructor(
    private readonly url: URL,
    private readonly version: ObjectVersion,
    { source, stored, close }: OpenArchive,
    private readonly options: WriteOptions,
    private readonly job: JobContext,
  ) {
    [this.source, this.stored, this.size, this.close] = [source, stored, version.size, close];
    this.address = s3Address(url);
    this.label = quote(locationName(url));
    this.copyCondition = version.etag;
    // Ceph percent-decodes the name of a copy's source twice. For a key with "%" or "?" it would
    // copy from another object or crash, so such an object is never copied on the server.
    const isSafeSource = !/[%?]/.test(this.address.Key);
    if (stored && stored.size > 2 * MIN_PART_SIZE && isSafeSource)
      this.head = {
        maxLength: MAX_HEAD,
        replace: (head, length) => this.replaceHead(head, length),
      };
  }

  async replacement(): Promise<Target> {
    const target = uploadTarget(await this.newUpload(), this.options, this.job);
    target.expect?.(this.version.size);
    return target;
  }

  async rehearse(): Promise<void> {
    await this.original();
  }

  /** Throws unless the object is still the version that was read. */
  private async look(earlier?: Head): Promise<Head> {
    const { address, label, version, job } = this;
    const how = { action: `cannot read ${label}`, job };
    // A 404 for HEAD may come from a gateway, so a GET checks whether the object is really gone.
    const beforeRetry = async (): Promise<void> => {
      const { Body } = await send("GetObject", { ...address, Range: "bytes=0-0" }, how).catch(
        (error) => {
          throw [404, 416].includes(refusalIn(error)?.status ?? 0) ? changedError(label) : error;
        },
      );
      (Body as Readable).destroy();
    };
    const now = await send("HeadObject", address, { ...how, expectsObject: true, beforeRetry });
    const isSame =
      bareEtag(now.ETag) === bareEtag(version.etag) &&
      now.ContentLength === version.size &&
      (now.VersionId || undefined) === version.versionId &&
      // The date shows an object that was changed and changed back, or that has new metadata.
      (!earlier || now.LastModified?.getTime() === earlier.LastModified?.getTime());
    if (!isSame) throw changedError(label);
    return now;
  }

  private readonly original = lazy(async () => {
    const { address, label, job, caveats } = this;
    const head = await this.look();
    const attributes = await ObjectAttributes.read(address, label, head, job);
    const isVersioned = await keepsVersions(address, job);
    if (isVersioned ?? this.version.versionId) {
      const { ObjectLockMode, ObjectLockLegalHoldStatus } = attributes.settings;
      const how = { action: `cannot read the lock of ${label}`, job };
      caveats.oldVersionKept = true;
      if (ObjectLockMode || ObjectLockLegalHoldStatus === "ON") caveats.oldVersionLocked = true;
      if (await mayHideLock(address, how)) caveats.lockMayBeLost = true;
    }
    return { head, attributes, isVersioned };
  });

  /** Servers may ignore If-Match, so we also check for ourselves that the object is unchanged. */
  private async checkUnchanged(): Promise<void> {
    await this.look((await this.original()).head);
  }

  /**
   * Throws if the object or its attributes have changed. The attributes are read again, because new
   * tags, grants or a lock change neither the ETag nor, on most servers, the date.
   */
  private async checkBeforeReplacing(): Promise<void> {
    const { address, label, job } = this;
    const { head, attributes } = await this.original();
    const now = await ObjectAttributes.read(address, label, await this.look(head), job);
    if (!now.equals(attributes)) throw changedError(label);
    await this.checkUnchanged();
  }

  private async newUpload(): Promise<Upload> {
    const { attributes, isVersioned } = await this.original();
    return new Upload(this.url, this.job, withChoices(attributes.settings, this.options), {
      etag: this.version.etag,
      givesClass: !this.options.storageClass,
      mayBeVersioned: isVersioned !== false,
      check: () => this.checkBeforeReplacing(),
      afterReplacing: (etag, versionId) => {
        if (isVersioned ?? versionId) this.caveats.oldVersionKept = true;
        return attributes.confirm(etag, this.job);
      },
    });
  }

  private async replaceHead(head: Buffer, length: number, equalParts = false): Promise<boolean> {
    const plan = planCopy(this.version.size, head.length, length, equalParts);
    // At least two copied parts are needed, because only their different ETags show that the server
    // copied the requested ranges and not the whole object.
    if (plan.ranges.length < 2) return false;
    const upload = await this.newUpload();
    try {
      if (!(await this.copyRanges(upload, plan))) return false;
      const bytes = Buffer.concat([head, await readRange(this.stored!, length, plan.fillLength)]);
      if (bytes.length !== head.length + plan.fillLength) throw changedError(this.label);
      await upload.sendPart(0, { blocks: [bytes], md5: md5(bytes) });
      await upload.complete();
      return true;
    } catch (error) {
      if (equalParts || refusalIn(error)?.name !== "InvalidPart") throw error;
    } finally {
      await upload.abort();
    }
    return this.replaceHead(head, length, true);
  }

  /** Has the server copy the ranges into parts. Returns false if it cannot copy parts. */
  private async copyRanges(upload: Upload, { ranges }: CopyPlan): Promise<boolean> {
    const copy = async (range: [number, number], position: number): Promise<void> => {
      const condition = this.copyCondition;
      try {
        if (!(await upload.copyPart(position + 1, ...range, condition))) throw new NoPartCopy();
        this.job.control.bytesRead += range[1] - range[0];
      } catch (error) {
        // The copy is repeated without If-Match only if the server does not support that condition.
        // A 412 may mean that the server would copy from another object, so the caller then
        // downloads and uploads the archive instead.
        if (condition === undefined || !isUnsupported(error)) throw error;
        await this.checkUnchanged();
        this.copyCondition = undefined;
        return copy(range, position);
      }
    };
    try {
      await forEachAtOnce(ranges, COPIES_AT_ONCE, copy);
    } catch (error) {
      if (error instanceof EstreamError && refusalIn(error)) await this.checkUnchanged();
      if (lacksPartCopy(error)) return false;
      throw error;
    }
    // A server that ignores the range copies the whole object into each part, so all ETags are
    // equal.
    return new Set(upload.etags.slice(1)).size > 1;
  }
}

/**
 * The usual size of a part that the server copies. Larger parts would need fewer requests, but the
 * server copies each part only at the speed of one connection.
 */
const USUAL_PART_SIZE = 128 << 20;

/**
 * A plan for replacing an object's start. The first part holds the new start and the next
 * `fillLength` old bytes, and we upload it. The server copies each of `ranges` into a further part.
 */
interface CopyPlan {
  fillLength: number;
  ranges: [start: number, end: number][];
}

/**
 * Plans how to replace the first `replacedLength` bytes of an object with `headLength` new bytes.
 * With `equalParts`, all parts but the last have the same size, as some servers demand. That makes
 * the first part larger for an object of more than 48 GiB.
 */
export function planCopy(
  size: number,
  headLength: number,
  replacedLength: number,
  equalParts: boolean,
): CopyPlan {
  const kept = size - replacedLength;
  const smallestEqual = Math.ceil((headLength + kept) / MAX_PARTS);
  const firstLength = Math.max(MIN_PART_SIZE, headLength, equalParts ? smallestEqual : 0);
  const fillLength = Math.min(kept, firstLength - headLength);
  const copied = kept - fillLength;
  const wanted = Math.min(USUAL_PART_SIZE, Math.ceil(copied / 2));
  const partSize = equalParts
    ? firstLength
    : Math.max(MIN_PART_SIZE, wanted, Math.ceil(copied / (MAX_PARTS - 1)));
  const ranges: CopyPlan["ranges"] = [];
  for (let start = size - copied; start < size; start += partSize)
    ranges.push([start, Math.min(size, start + partSize)]);
  return { fillLength, ranges };
}
