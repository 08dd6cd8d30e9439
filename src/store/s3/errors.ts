import { EstreamError } from "../../errors.js";
import {
  foreignText,
  isCertificateFailure,
  isTransientStatus,
  networkFailure,
} from "../http/network.js";
import { TransientFailure } from "../patience.js";

/** What the server answered. It is the cause of our error, in place of the SDK's, which holds the request. */
class Refusal {
  constructor(
    readonly status: number,
    /** Such as "NoSuchKey". An answer to HEAD has no body to name one. */
    readonly name: string,
  ) {}
}

interface SdkError extends Error {
  $metadata?: { httpStatusCode?: number };
  $response?: { statusCode?: number; headers?: Record<string, string> };
  Region?: string;
  code?: string;
  syscall?: string;
}

const CREDENTIALS_HINT =
  "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, as for the aws command";

/** The first whose pattern matches "STATUS NAME" explains an answer. */
const EXPLANATIONS: [pattern: RegExp, reason: string, hint?: string][] = [
  [/NoSuchBucket/, "there is no such bucket", "check its name, and AWS_ENDPOINT_URL"],
  [/NoSuchKey|NotFound/, "there is no such object", "check the bucket and the key"],
  [
    /InvalidAccessKeyId/,
    "the server does not know the access key",
    "check AWS_ACCESS_KEY_ID or the profile; a server other than AWS needs AWS_ENDPOINT_URL",
  ],
  [
    /SignatureDoesNotMatch/,
    "the secret key is wrong",
    "check AWS_SECRET_ACCESS_KEY or the profile",
  ],
  [/ExpiredToken|InvalidToken/, "the session token has expired or is wrong", "log in again"],
  [/RequestTimeTooSkewed/, "this machine's clock is too far from the server's", "set the clock"],
  [
    /InvalidObjectState/,
    "the object is in archival storage",
    "restore it first, as with aws s3api restore-object",
  ],
  [
    /^403/,
    "access is denied",
    "check the credentials and their policy; without s3:ListBucket, a missing object is denied too",
  ],
];

/** The server's answer behind an error that `send` threw, if there was one. */
export function refusalIn(error: unknown): Refusal | undefined {
  return error instanceof EstreamError && error.cause instanceof Refusal ? error.cause : undefined;
}

/** Whether the request failed before there was a connection to send it on. */
function isUnsent(error: SdkError): boolean {
  // Where a name has several addresses, each one has failed.
  if (error instanceof AggregateError || error instanceof EstreamError) return true;
  const { syscall = "", code = "" } = error;
  return /^(connect|getaddrinfo)$/.test(syscall) || isCertificateFailure(code);
}

/**
 * Whether the server may carry out the request in spite of this failure. Even its own 500 is no
 * refusal: Ceph answers so to a request that a gateway has sent again, while it works on the first.
 */
export function leavesDoubt(thrown: unknown): boolean {
  const error = thrown as SdkError;
  if (!("$fault" in error)) return !isUnsent(error);
  const status = error.$metadata?.httpStatusCode ?? 0;
  const isThrottled = status === 429 || error.name === "SlowDown";
  // 499 is a gateway's word for a request that it stopped waiting for.
  return (isTransientStatus(status) || status === 499) && !isThrottled;
}

function explain(error: SdkError, status: number): [reason: string, hint?: string] {
  const { name, message } = error;
  const region = error.Region ?? error.$response?.headers?.["x-amz-bucket-region"];
  const isMisdirected = /Redirect|InvalidRegion|IllegalLocation/.test(name) || status === 301;
  if (isMisdirected || (name === "AuthorizationHeaderMalformed" && /region/i.test(message))) {
    const wanted = region || /expecting '([\w-]+)'/.exec(message)?.[1] || "the bucket's region";
    return ["the bucket is in another region", `set AWS_REGION to ${foreignText(wanted)}`];
  }
  const [, reason, hint] = EXPLANATIONS.find(([known]) => known.test(`${status} ${name}`)) ?? [];
  if (reason) return [reason, hint];
  if (!("$fault" in error)) {
    return [`the server answered ${status}, but not as S3 does`, "check AWS_ENDPOINT_URL"];
  }
  const details = [name, message].filter((words) => words && !words.startsWith("Unknown"));
  return [foreignText(`the server answered ${status} ${details.join(": ")}`)];
}

/** Explains what the SDK threw. `action` reads like "cannot read x". */
export function s3Failure(action: string, thrown: unknown, caBundle?: string): EstreamError {
  if (thrown instanceof EstreamError) return thrown;
  const error = thrown as SdkError;
  if (/^(Credentials|Token)ProviderError$/.test(error.name)) {
    const reason = error.message.includes("from any providers")
      ? "no credentials were found"
      : `the credentials could not be loaded: ${foreignText(error.message)}`;
    return new EstreamError("io", `${action}: ${reason}`, { hint: CREDENTIALS_HINT });
  }
  const status = error.$metadata?.httpStatusCode ?? error.$response?.statusCode;
  if (status === undefined || "code" in error) return networkFailure(action, error, caBundle);
  const [reason, hint] = explain(error, status);
  const Failure = isTransientStatus(status) ? TransientFailure : EstreamError;
  return new Failure("io", `${action}: ${reason}`, {
    hint,
    cause: new Refusal(status, error.name),
  });
}

/** Whether the server lacks the call or the header. Some say so with the status 400. */
export function isUnsupported(error: unknown): boolean {
  const refusal = refusalIn(error);
  return refusal?.name === "NotImplemented" || [405, 501].includes(refusal?.status ?? 0);
}
