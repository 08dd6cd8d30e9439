import { EstreamError } from "../errors.js";
import { escapeName, quote } from "../text/messages.js";

/** Where an archive is. A string is always a path, so only a `URL` object is remote. */
export type Location = string | URL;

/** An object or a prefix, under the names that S3's commands take. The key may be empty. */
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

/** The URL for which `s3Address` gives this very key back. */
export function s3Url({ Bucket, Key }: S3Address): URL {
  if (!BUCKET_NAME.test(Bucket)) {
    throw refusal(
      "an s3:// address must start with the name of a bucket",
      "write s3://BUCKET/KEY; the server goes in AWS_ENDPOINT_URL, and credentials where the aws command takes them",
    );
  }
  if (!Key.isWellFormed()) throw refusal(`the key ${quote(Key)} is not UTF-8, as S3 requires`);
  if (/^\.\.?$/.test(Key)) throw refusal(`${quote(Key)} alone cannot be the key of an archive`);
  // A URL drops the steps "." and "..", unless the slashes beside them are encoded too.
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

/** Reads an argument of the command line. As for the aws command, an S3 key is taken as it is typed. */
export function parseLocation(argument: string): Location {
  const [, Bucket, Key = ""] = /^s3:\/\/([^/]*)(?:\/(.*))?$/is.exec(argument) ?? [];
  if (Bucket !== undefined) return s3Url({ Bucket, Key });
  if (!/^https?:\/\//i.test(argument)) return argument;
  // The message does not repeat the argument, which may hold a password.
  if (!URL.canParse(argument)) throw refusal("an http:// or https:// argument is not a valid URL");
  return new URL(argument);
}

/** The name for JSON and, once escaped or quoted, for messages. It has no query, user or password. */
export function locationName(location: Location): string {
  if (typeof location === "string") return location;
  const path = (isS3(location) ? decodedPath(location) : undefined) ?? location.pathname;
  return `${location.protocol}//${location.host}${path}`;
}

const URL_WITH_SECRETS = new RegExp(
  [
    /(?:http|s?ftp)s?:\/.*[?@].*/,
    /\b\w+:\/\/[^/:@]*:.*@.*/,
    // In the key of an object, "?" and "@" are no secret.
    /s3:\/\/[^/@]*@.*/,
    // A mistyped scheme counts only at the start, as further on it may be a folder's name.
    /(?<![\w/.-])(?!s3:)\w{2,}:\/\/[^/].*[?@].*/,
    /(?<![\w/.-])(?:https?|s3)[:/]\/[^/:@]*:.*@.*/,
  ]
    .map(({ source }) => source)
    .join("|"),
  "is",
);
/** An apostrophe may be part of a URL, so only one that closes a quotation ends a word. */
const WORD_END = /[\s"]|'[,.:;)]?(?!\S)/;

/** We never fetch any other kind, so its password may hold a "/", and then passes for a path. */
function nameWithoutSecrets(text: string): string {
  return /^https?:/i.test(text) && URL.canParse(text) ? locationName(new URL(text)) : "a URL";
}

/**
 * Removes the query, user and password of each URL from a message. `sources` are texts that it may
 * repeat, and say where a URL with spaces in it ends.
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

/** As `locationName`, for what may not exist: a mistyped URL is taken for a path, password and all. */
export function safeLocationName(location: Location): string {
  return typeof location === "string"
    ? withoutUrlSecrets(location, [location])
    : locationName(location);
}

export function archiveLabel(location: Location): string {
  return location === "-" ? "stdin" : escapeName(locationName(location));
}
