// Parses the locations of archives (paths, s3:// addresses and HTTP URLs), and formats them for
// messages without their passwords or queries.
import { EstreamError } from "../errors.js";
import { escapeName, quote } from "../text/messages.js";

/**
 * The location of an archive. A string is always a local path, even if it looks like a URL. Only a
 * `URL` object is remote.
 */
export type Location = string | URL;

/**
 * The address of an S3 object or prefix, with the field names that the AWS SDK uses. `Key` may be
 * empty.
 */
export interface S3Address {
  Bucket: string;
  Key: string;
}

const BUCKET_NAME = /^[\w.-]+$/;

export function isS3(location: unknown): location is URL & { protocol: "s3:" } {
  return location instanceof URL && location.protocol === "s3:";
}

export function isHttp(location: unknown): location is URL & { protocol: "http:" | "https:" } {
  return location instanceof URL && /^https?:$/.test(location.protocol);
}

function refusal(reason: string, hint?: string): EstreamError {
  return new EstreamError("usage", reason, { hint });
}

/**
 * Returns the s3: URL for an address, encoded so that `s3Address` returns exactly the same key.
 * Throws if the bucket name or the key is invalid.
 */
export function s3Url({ Bucket, Key }: S3Address): URL {
  if (!BUCKET_NAME.test(Bucket)) {
    throw refusal(
      "an s3:// address must start with the name of a bucket",
      "write s3://BUCKET/KEY; the server goes in AWS_ENDPOINT_URL, and credentials where the aws command takes them",
    );
  }
  if (!Key.isWellFormed()) throw refusal(`the key ${quote(Key)} is not UTF-8, as S3 requires`);
  if (/^\.\.?$/.test(Key)) throw refusal(`${quote(Key)} alone cannot be the key of an archive`);
  // URL parsing removes the path segments "." and "..". If the key has such a segment, its slashes
  // are percent-encoded so that the segment survives.
  const steps = Key.split("/");
  const slash = steps.includes(".") || steps.includes("..") ? "%2F" : "/";
  return new URL(`s3://${Bucket}/${steps.map(encodeURIComponent).join(slash)}`);
}

function decodedPath({ pathname }: URL): string | undefined {
  try {
    return decodeURIComponent(pathname);
  } catch {
    return undefined;
  }
}

/**
 * Returns the bucket and the decoded key of an s3: URL. Throws if the URL has any other parts, or
 * is wrongly encoded.
 */
export function s3Address(url: URL): S3Address {
  if (!BUCKET_NAME.test(url.host) || url.username || url.password)
    throw refusal("an s3: URL must have the form s3://BUCKET/KEY");
  const path = decodedPath(url);
  if (path === undefined || /[?#]/.test(url.href)) {
    throw refusal(
      'in an s3: URL, the "%", "?" and "#" of a key must be percent-encoded',
      "pass the key through encodeURIComponent",
    );
  }
  return { Bucket: url.host, Key: path.slice(1) };
}

/**
 * Parses a command-line argument as an S3 address, an HTTP URL or else a path. An S3 key is taken
 * literally, with no percent-decoding, as the aws command takes it.
 */
export function parseLocation(argument: string): Location {
  const [, Bucket, Key = ""] = /^s3:\/\/([^/]*)(?:\/(.*))?$/is.exec(argument) ?? [];
  if (Bucket !== undefined) return s3Url({ Bucket, Key });
  if (!/^https?:\/\//i.test(argument)) return argument;
  // The message does not repeat the argument, which may hold a password.
  if (!URL.canParse(argument)) throw refusal("an http:// or https:// argument is not a valid URL");
  return new URL(argument);
}

/**
 * Returns a location's name for JSON output. A URL's query, user and password are left out. Escape
 * or quote the result before putting it in a message.
 */
export function locationName(location: Location): string {
  if (typeof location === "string") return location;
  const path = (isS3(location) ? decodedPath(location) : undefined) ?? location.pathname;
  return `${location.protocol}//${location.host}${path}`;
}

/** Matches a URL, even a mistyped one, that may have a query or a password. */
const URL_WITH_SECRETS = new RegExp(
  [
    /(?:http|s?ftp)s?:\/.*[?@].*/,
    /\b\w+:\/\/[^/:@]*:.*@.*/,
    // An s3:// address is secret only if its bucket part has an "@". In an object's key, "?" and
    // "@" are ordinary characters.
    /s3:\/\/[^/@]*@.*/,
    // An unknown or mistyped scheme counts only at the start of a path. Further on, the same text
    // may be the name of a folder.
    /(?<![\w/.-])(?!s3:)\w{2,}:\/\/[^/].*[?@].*/,
    /(?<![\w/.-])(?:https?|s3)[:/]\/[^/:@]*:.*@.*/,
  ]
    .map(({ source }) => source)
    .join("|"),
  "is",
);
/**
 * Matches the end of a word in a message. An apostrophe may be part of a URL, so it ends a word
 * only where it closes a quotation.
 */
const WORD_END = /[\s"]|'[,.:;)]?(?!\S)/;

/**
 * Returns a name for a URL that is safe to print. Anything but a valid HTTP URL is called just "a
 * URL", because its password may contain a "/", and a part of it would then be printed as the path.
 */
function nameWithoutSecrets(text: string): string {
  return /^https?:/i.test(text) && URL.canParse(text) ? locationName(new URL(text)) : "a URL";
}

/**
 * Removes the query, user and password from each URL in `message`. `sources` are texts that the
 * message may quote, such as the command's arguments. They show where a URL that contains spaces
 * ends.
 */
export function withoutUrlSecrets(message: string, sources: readonly string[] = []): string {
  const texts = [...sources, ...message.split(WORD_END)];
  const urls = texts.flatMap((text) => URL_WITH_SECRETS.exec(text) ?? []);
  for (const url of urls.sort((a, b) => b.length - a.length)) {
    const name = nameWithoutSecrets(url);
    for (const spelling of [quote(url).slice(1, -1), url])
      message = message.replaceAll(spelling, () => name);
  }
  return message;
}

/**
 * Does the same as `locationName`, but also removes secrets from a path. Use it for a location that
 * may not exist, because a mistyped URL is treated as a path and may contain a password.
 */
export function safeLocationName(location: Location): string {
  return typeof location === "string"
    ? withoutUrlSecrets(location, [location])
    : locationName(location);
}

/** Returns an archive's name, escaped for use in messages. The path "-" is called "stdin". */
export function archiveLabel(location: Location): string {
  return location === "-" ? "stdin" : escapeName(locationName(location));
}
