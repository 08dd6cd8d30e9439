// Turns the SDK's errors into ours, and classifies S3's answers: which may pass at another attempt,
// which ask for a correction, and which leave it unknown whether the request was carried out.
import { EstreamError } from "../../errors.js";
import { foreignText, isTransientStatus, networkFailure } from "../http/network.js";
import { TransientFailure } from "../retry-policy.js";
import { isRedirectStatus } from "./redirect.js";

/**
 * The status and error name of a server's answer. Our errors have this as their cause, and not the
 * SDK's error, because that holds the whole request.
 */
class Refusal {
  constructor(
    readonly status: number,
    /**
     * The error's name, such as "NoSuchKey". An answer to HEAD has no body, and so no specific
     * name.
     */
    readonly name: string,
  ) {}
}

export interface SdkError extends Error {
  $metadata?: { httpStatusCode?: number; clockSkewCorrected?: boolean };
  $response?: { statusCode?: number; headers?: Record<string, string>; isFromProxy?: boolean };
  /** The error code. It is set only if the answer is an error in S3's own format. */
  Code?: string;
  Region?: string;
}

/**
 * The errors that are worth a retry although their status is 400 or 409. They mean that the
 * request's bytes were damaged or late, or that another write was in progress.
 */
const TRANSIENT =
  /^(BadDigest|IncompleteBody|RequestTimeout(Exception)?|XAmzContentSHA256Mismatch|ConditionalRequestConflict|OperationAborted|PriorRequestNotComplete)$/;
/**
 * The errors that mean too many requests, whatever their status. S3 passes on such errors of KMS
 * with the prefix "KMS.".
 */
const THROTTLED =
  /Throttl|^SlowDown|^(KMS\.)?(TooManyRequests|(Request|Bandwidth)?LimitExceeded|ProvisionedThroughputExceeded)(Exception)?$/;
/**
 * The errors that mean that the signature's time is too far from the server's, because our clock is
 * wrong or the request was slow.
 */
const SKEWED = /^(RequestTimeTooSkewed|RequestExpired|RequestInTheFuture)$/;
/**
 * The only errors that prove that a bucket, object or version is missing. A 404 without such a code
 * may come from the wrong server.
 */
const MISSING = /^NoSuch(Bucket|Key|Version)$/;
/** Refusals that fresh credentials may cure. MinIO reports an expired temporary key as InvalidAccessKeyId. */
const EXPIRED = /^(ExpiredToken|TokenRefreshRequired|InvalidToken(Id)?|InvalidAccessKeyId)$/;

/** The first entry whose pattern matches "STATUS NAME COMMAND" explains an answer. */
const EXPLANATIONS: [pattern: RegExp, reason: string, hint?: string][] = [
  [/NoSuchBucket/, "there is no such bucket", "check its name, and AWS_ENDPOINT_URL"],
  [
    /NoSuchKey|NotFound/,
    "there is no such object",
    "check the bucket and the key; a prefix must end in /",
  ],
  [/NoSuchVersion/, "there is no such version of the object"],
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
  [
    /RequestTimeTooSkewed|RequestExpired|RequestInTheFuture/,
    "this machine's clock is too far from the server's",
    "set the clock",
  ],
  [
    /InvalidObjectState/,
    "the object is in archival storage",
    "restore it first, as with aws s3api restore-object",
  ],
  [
    /^403 .* (PutObject|CreateMultipartUpload)$/,
    "access is denied",
    "check the credentials and their policy; one that demands encryption needs --sse, and perhaps --sse-kms-key-id",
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

/** Whether the server turned the request away because it gets too many. */
export function isThrottled(error: SdkError): boolean {
  return error.$response?.statusCode === 429 || THROTTLED.test(error.name);
}

/** Whether the request may pass if it is signed again. The SDK has by then adopted the server's time. */
export function needsNewSignature(error: SdkError): boolean {
  return SKEWED.test(error.name) || error.$metadata?.clockSkewCorrected === true;
}

function isWrongRegion({ name, message, $response }: SdkError): boolean {
  if (name === "AuthorizationHeaderMalformed") return /region|scope/i.test(message);
  return (
    /PermanentRedirect|InvalidRegion|IllegalLocation/.test(name) || $response?.statusCode === 301
  );
}

/**
 * Returns the bucket's region, if the answer names it and the request may have failed because it
 * went to another region.
 */
export function regionNamedBy(error: SdkError, command: string): string | undefined {
  const { statusCode, headers } = error.$response ?? {};
  // An answer to HEAD has no body, so its 400 does not say what is wrong.
  const mayBeWrong =
    isWrongRegion(error) ||
    isRedirectStatus(statusCode) ||
    (command === "HeadObject" && statusCode === 400);
  const region =
    headers?.["x-amz-bucket-region"] ||
    error.Region ||
    /expecting '([\w-]+)'/.exec(error.message)?.[1];
  return mayBeWrong && region && /^[\w-]{1,63}$/.test(region) ? region : undefined;
}

/**
 * Returns whether reloading the credentials may cure this error. Any 400 or 403 for HEAD counts,
 * because such an answer has no body to say what is wrong.
 */
export function mayHaveExpired(error: unknown, command: string): boolean {
  const { name = "", status = 0 } = refusalIn(error) ?? {};
  return EXPIRED.test(name) || (command === "HeadObject" && [400, 403].includes(status));
}

/**
 * Returns whether the server may still carry out a request in spite of this failure. That is so
 * even after a 500 from the server itself: if a gateway repeats a request, Ceph answers the repeat
 * with 500 while it still works on the first.
 */
export function leavesDoubt(error: SdkError): boolean {
  if (isRedirectStatus(error.$response?.statusCode)) return false;
  if (!("$fault" in error)) return true;
  const status = error.$metadata?.httpStatusCode ?? 0;
  // A gateway answers 499 when it has stopped waiting for the server, which may still be at work.
  return (isTransientStatus(status) || status === 499) && !isThrottled(error);
}

function explain(
  error: SdkError,
  status: number,
  command: string,
): [reason: string, hint?: string] {
  const { name, message } = error;
  if (isWrongRegion(error)) {
    const wanted = regionNamedBy(error, command) ?? "the bucket's region";
    return ["the bucket is in another region", `set AWS_REGION to ${wanted}`];
  }
  if (isRedirectStatus(status))
    return [
      "the server's redirects do not lead to the bucket",
      "check AWS_ENDPOINT_URL and AWS_REGION",
    ];
  const [, reason, hint] =
    EXPLANATIONS.find(([known]) => known.test(`${status} ${name} ${command}`)) ?? [];
  if (reason) return [reason, hint];
  if (!("$fault" in error)) {
    return [`the server answered ${status}, but not as S3 does`, "check AWS_ENDPOINT_URL"];
  }
  const details = [name, message].filter((words) => words && !words.startsWith("Unknown"));
  return [foreignText(`the server answered ${status} ${details.join(": ")}`)];
}

/**
 * Explains what the SDK threw. `action` reads like "cannot read x". With `distrusts404`, a 404 that
 * is not in S3's form counts as an outage, since a gateway may send one while its server restarts.
 */
export function s3Failure(
  action: string,
  command: string,
  error: SdkError,
  caBundle: string | undefined,
  distrusts404: boolean,
): EstreamError {
  if (error instanceof EstreamError) return error;

  const status = error.$metadata?.httpStatusCode ?? error.$response?.statusCode;
  if (status === undefined || "code" in error) return networkFailure(action, error, caBundle);
  if (status === 404 && !error.Code && distrusts404)
    return new TransientFailure("io", `${action}: the server answered 404, but not as S3 does`);
  const [words, hint] = explain(error, status, command);
  const [message, cause] = [`${action}: ${words}`, new Refusal(status, error.name)];
  if (isTransientStatus(status) || TRANSIENT.test(error.name) || isThrottled(error)) {
    const retryAfter = error.$response?.headers?.["retry-after"];
    return Object.assign(new TransientFailure("io", message, { hint, cause }), { retryAfter });
  }
  const isDenied = status === 401 || status === 403 || EXPIRED.test(error.name);
  const reason = MISSING.test(error.name) ? "not-found" : isDenied ? "denied" : undefined;
  return new EstreamError("io", message, { hint, cause, reason });
}

/**
 * Returns whether the server does not support the operation or a header. Some servers report
 * NotImplemented with the status 400.
 */
export function isUnsupported(error: unknown): boolean {
  return isNotImplemented(error) || refusalIn(error)?.status === 405;
}

/** Whether the server says that it lacks the operation. A 405 may be a gateway that only forbids it. */
export function isNotImplemented(error: unknown): boolean {
  const refusal = refusalIn(error);
  return refusal?.name === "NotImplemented" || refusal?.status === 501;
}
