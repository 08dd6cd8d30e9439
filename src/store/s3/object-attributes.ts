// Carries an object's metadata, tags, grants and lock over to the object that replaces it.
// An upload over a key makes a new object, which has nothing of the old one unless it is stated again.
import { isDeepStrictEqual } from "node:util";
import { EstreamError, reword } from "../../errors.js";
import { jsonLine, quote } from "../../text/messages.js";
import type { S3Address } from "../location.js";
import { TransientFailure } from "../retry-policy.js";
import type { JobContext } from "../store.js";
import { type OutputOf, send, type Sending } from "./client.js";
import { isUnsupported, refusalIn } from "./errors.js";
import { bareEtag, type ObjectSettings } from "./upload.js";

type Head = OutputOf<"HeadObject">;
type Acl = Pick<OutputOf<"GetObjectAcl">, "Owner" | "Grants">;
type Grant = NonNullable<Acl["Grants"]>[number];
type Tags = NonNullable<OutputOf<"GetObjectTagging">["TagSet"]>;

const SAME_AS_IN_HEAD = [
  "CacheControl",
  "ContentDisposition",
  "ContentEncoding",
  "ContentLanguage",
  "ContentType",
  "WebsiteRedirectLocation",
  "StorageClass",
  "ServerSideEncryption",
  "SSEKMSKeyId",
  "BucketKeyEnabled",
  "ObjectLockLegalHoldStatus",
] as const;

const GRANT_SETTINGS = {
  FULL_CONTROL: "GrantFullControl",
  READ: "GrantRead",
  READ_ACP: "GrantReadACP",
  WRITE_ACP: "GrantWriteACP",
} as const;

/**
 * Returns the metadata without the content's MD5, which rclone and s3cmd store there. If the old
 * MD5 were kept, those tools would consider the new content corrupt.
 */
function withoutDigests(metadata: Record<string, string> = {}): Record<string, string> {
  const kept = { ...metadata };
  delete kept.md5chksum;
  const fields = kept["s3cmd-attrs"]?.split("/").filter((field) => !field.startsWith("md5:"));
  return fields ? { ...kept, "s3cmd-attrs": fields.join("/") } : kept;
}

function headSettings(head: Head): ObjectSettings {
  const { ObjectLockMode, ObjectLockRetainUntilDate, ExpiresString } = head;
  const isRetained = Number(ObjectLockRetainUntilDate) > Date.now();
  return {
    ...Object.fromEntries(SAME_AS_IN_HEAD.map((name) => [name, head[name]])),
    ...(isRetained && { ObjectLockMode, ObjectLockRetainUntilDate }),
    // An Expires value that is not a date, such as "0", means already expired, so it becomes 1970.
    Expires: ExpiresString ? new Date(Date.parse(ExpiresString) || 0) : undefined,
    Metadata: withoutDigests(head.Metadata),
  };
}

/**
 * Returns the reason why the object's metadata cannot be sent back unchanged, or undefined if it
 * can.
 */
function unsendable(head: Head): string | undefined {
  if (head.MissingMeta) return "it has metadata that HTTP cannot carry";
  if (JSON.stringify(headSettings(head)).includes("\ufffd"))
    return "it has metadata that is not UTF-8";
  // Node changes the bytes of this one header as it sends them.
  if (/[^\t -~]/.test(head.ContentDisposition ?? ""))
    return "it has a Content-Disposition that is not ASCII";
  return undefined;
}

function granteeOf({ Grantee: { ID, URI, EmailAddress } = { Type: undefined } }: Grant): string {
  return URI
    ? `uri="${URI}"`
    : EmailAddress
      ? `emailAddress="${EmailAddress}"`
      : `id="${ID ?? ""}"`;
}

/** Whether only the owner has access. That is the default, and what servers without real ACLs report. */
function isPrivate({ Owner, Grants = [] }: Acl): boolean {
  return Grants.every(({ Grantee }) => !Grantee?.URI && (!Grantee?.ID || Grantee.ID === Owner?.ID));
}

function grantSettings(acl: Acl): ObjectSettings {
  const settings = Object.entries(GRANT_SETTINGS).map(([permission, name]) => {
    const grants = acl.Grants?.filter(({ Permission }) => Permission === permission);
    return [name, grants?.map(granteeOf).join(", ") || undefined] as const;
  });
  return isPrivate(acl) ? {} : Object.fromEntries(settings);
}

function grantTexts({ Grants = [] }: Acl): string[] {
  return Grants.map((grant) => `${granteeOf(grant)} ${grant.Permission}`);
}

function tagTexts(tags: Tags): string[] {
  return tags.map(({ Key = "", Value = "" }) => [Key, Value].map(encodeURIComponent).join("="));
}

function isSameSet(one: string[], other: string[]): boolean {
  return [...new Set(one)].sort().join("\n") === [...new Set(other)].sort().join("\n");
}

/**
 * Returns the result of a request for tags or an ACL, or undefined if the server does not support
 * them, in which case there are none to lose. Google reports that as InvalidArgument.
 */
function unlessUnsupported<T>(request: Promise<T>): Promise<T | undefined> {
  return request.catch((error) => {
    if (!isUnsupported(error) && refusalIn(error)?.name !== "InvalidArgument") throw error;
    return undefined;
  });
}

async function readTags(address: S3Address, how: Sending): Promise<Tags> {
  const answer = await unlessUnsupported(send("GetObjectTagging", address, how)).catch((error) => {
    if (refusalIn(error)?.name !== "NoSuchTagSet") throw error;
  });
  return answer?.TagSet ?? [];
}

async function readAcl(address: S3Address, how: Sending): Promise<Acl> {
  const { Owner, Grants } = (await unlessUnsupported(send("GetObjectAcl", address, how))) ?? {};
  return { Owner, Grants };
}

/**
 * Returns whether the bucket keeps old versions, or the error if the server refuses to say. An
 * object's version id would not tell us, because R2 and Garage send one even without versioning.
 */
export async function askVersioning(
  { Bucket }: S3Address,
  job: JobContext,
): Promise<boolean | EstreamError> {
  try {
    const action = `cannot tell whether ${quote(Bucket)} keeps versions`;
    // Even where versioning is suspended, earlier versions stay.
    return Boolean((await send("GetBucketVersioning", { Bucket }, { action, job })).Status);
  } catch (error) {
    if (error instanceof TransientFailure || !refusalIn(error)) throw error;
    return error as EstreamError;
  }
}

/** As `askVersioning`, but undefined if we are not allowed to ask. */
export async function keepsVersions(
  address: S3Address,
  job: JobContext,
): Promise<boolean | undefined> {
  const answer = await askVersioning(address, job);
  if (typeof answer === "boolean") return answer;
  return isUnsupported(answer) ? false : undefined;
}

/** Whether the object may have a lock that we cannot see. Without the right to read locks, it seems to have none. */
export async function mayHideLock(address: S3Address, how: Sending): Promise<boolean> {
  const status = (request: Promise<unknown>): Promise<number | undefined> =>
    request.then(
      () => 200,
      (error) => refusalIn(error)?.status,
    );
  const ofBucket = await status(
    send("GetObjectLockConfiguration", { Bucket: address.Bucket }, how),
  );
  if (ofBucket && [400, 404, 405, 501].includes(ofBucket)) return false;
  const asked = [
    send("GetObjectRetention", address, how),
    send("GetObjectLegalHold", address, how),
  ];
  return (await Promise.all(asked.map(status))).some((one) => one === undefined || one === 403);
}

export class ObjectAttributes {
  /** The settings to send when the new object is created. */
  readonly settings: ObjectSettings;

  private constructor(
    private readonly address: S3Address,
    private readonly label: string,
    private readonly head: Head,
    private readonly tags: Tags,
    private readonly acl: Acl,
  ) {
    const Tagging = tagTexts(tags).join("&") || undefined;
    this.settings = { ...headSettings(head), ...grantSettings(acl), Tagging };
  }

  /** Reads the object's attributes. Throws if one cannot be read, as replacing the object would lose it. */
  static async read(
    address: S3Address,
    label: string,
    head: Head,
    job: JobContext,
  ): Promise<ObjectAttributes> {
    const refusal = `will not replace ${label}`;
    const obstacle = unsendable(head);
    if (obstacle) throw new EstreamError("io", `${refusal}: ${obstacle}, which would be lost`);
    const [tags, acl] = await Promise.all([
      readTags(address, { action: `${refusal}, as its tags cannot be read`, job }),
      readAcl(address, { action: `${refusal}, as its ACL cannot be read`, job }),
    ]).catch((error: EstreamError) => {
      if (refusalIn(error)?.status !== 403) throw error;
      throw reword(error, error.message, {
        hint: "keeping them takes s3:GetObjectTagging and s3:GetObjectAcl (on MinIO, s3:GetBucketPolicy)",
      });
    });
    return new ObjectAttributes(address, label, head, tags, acl);
  }

  equals(other: ObjectAttributes): boolean {
    return (
      isDeepStrictEqual(headSettings(this.head), headSettings(other.head)) &&
      isSameSet(tagTexts(this.tags), tagTexts(other.tags)) &&
      isSameSet(grantTexts(this.acl), grantTexts(other.acl))
    );
  }

  /**
   * Some servers drop the tags or grants that an upload states, so this sets them again if need be.
   * `etag` is that of the new object, without quotes.
   */
  async confirm(etag: string, job: JobContext): Promise<void> {
    const { address, label, tags, acl } = this;
    const losing = (what: string, value: object): Sending => ({
      action: `${label} was replaced, but may have lost its ${what} ${jsonLine(value)}`,
      job,
      outlivesJob: true,
    });
    // Before restoring anything, check that the object is still ours. Applying the old grants to
    // another writer's object could make it public.
    const requireOurs = async (how: Sending): Promise<void> => {
      if (bareEtag((await send("HeadObject", address, how)).ETag) === etag) return;
      throw new EstreamError("io", `${how.action}: another object has since taken its place`);
    };
    const keepTags = async (how: Sending): Promise<void> => {
      if (tags.length === 0 || isSameSet(tagTexts(tags), tagTexts(await readTags(address, how))))
        return;
      await requireOurs(how);
      await send("PutObjectTagging", { ...address, Tagging: { TagSet: tags } }, how);
    };
    const keepAcl = async (how: Sending): Promise<void> => {
      if (!acl.Owner?.ID) return;
      const now = await readAcl(address, how);
      if (now.Owner?.ID !== acl.Owner.ID)
        job.warn(`${label} now belongs to the account that replaced it; its grants stay the same`);
      if (isSameSet(grantTexts(acl), grantTexts(now))) return;
      await requireOurs(how);
      await send(
        "PutObjectAcl",
        { ...address, AccessControlPolicy: { ...acl, Owner: now.Owner } },
        how,
      );
    };
    const results = await Promise.allSettled([
      keepTags(losing("tags", tags)),
      keepAcl(losing("grants", grantTexts(acl))),
    ]);
    for (const result of results) if (result.status === "rejected") throw result.reason;
  }
}
