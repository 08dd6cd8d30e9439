import { getSystemErrorMap } from "node:util";

/** Why an operation failed. The command line maps each code to an exit status. */
export type ErrorCode =
  | "io"
  | "unsafe-path"
  | "exists"
  | "usage"
  | "bad-key"
  | "truncated"
  | "malformed"
  | "checksum"
  | "not-authentic"
  | "unsupported"
  | "too-large"
  | "no-key"
  | "listed"
  | "writer-error"
  | "incomplete";

/** Tells a missing archive or file from a refusal and from an outage. */
export type ErrorReason = "not-found" | "denied" | "unreachable";

const SYSTEM_REASONS: Partial<Record<string, ErrorReason>> = {
  ENOENT: "not-found",
  ENOTDIR: "not-found",
  EACCES: "denied",
  EPERM: "denied",
  EROFS: "denied",
  ESTALE: "unreachable",
  EHOSTDOWN: "unreachable",
  ENOTCONN: "unreachable",
};

interface ErrorDetails {
  reason?: ErrorReason;
  hint?: string;
  offset?: number;
  cause?: unknown;
}

/** The one error that estream throws. Text from an archive is escaped in `message`. */
export class EstreamError extends Error {
  override readonly name = "EstreamError";
  readonly code: ErrorCode;
  /** Set where a file, a server or an object could not be had. */
  readonly reason: ErrorReason | undefined;
  /** What to do about it, where that is known. */
  readonly hint: string | undefined;
  /** The position in the archive, for a fault in one. */
  readonly offset: number | undefined;

  constructor(code: ErrorCode, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    this.reason = details.reason;
    this.hint = details.hint;
    this.offset = details.offset;
  }
}

/** The same failure, told with more context. */
export function reword(error: EstreamError, message: string, details?: ErrorDetails): EstreamError {
  const { reason, hint, offset, cause } = error;
  return new EstreamError(error.code, message, { reason, hint, offset, cause, ...details });
}

/** Wraps a failure from outside as `io`. `action` reads like "cannot read x". */
export function ioError(action: string, cause: unknown): EstreamError {
  if (cause instanceof EstreamError) return cause;
  const errno = (cause as NodeJS.ErrnoException | undefined)?.errno;
  const text =
    (errno === undefined ? undefined : getSystemErrorMap().get(errno)?.[1]) ??
    (cause instanceof Error ? cause.message : String(cause));
  return new EstreamError("io", `${action}: ${text}`, {
    cause,
    reason: SYSTEM_REASONS[systemCode(cause) ?? ""],
  });
}

/** The system's name for a failure, such as ENOENT, seen through `ioError`. */
export function systemCode(error: unknown): string | undefined {
  const cause = error instanceof EstreamError ? error.cause : error;
  return (cause as NodeJS.ErrnoException | undefined)?.code;
}

const NOT_ARCHIVE_FAULTS: ErrorCode[] = [
  "io",
  "unsafe-path",
  "exists",
  "usage",
  "bad-key",
  "no-key",
  "listed",
  "incomplete",
];

/** Whether the fault lies in the archive's bytes, so that what came before it may still be good. */
export function isArchiveFault(error: unknown): error is EstreamError {
  return error instanceof EstreamError && !NOT_ARCHIVE_FAULTS.includes(error.code);
}

/** Gives undefined where `call` throws, for a failure whose cause does not matter. */
export function attempt<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}

/** What `--json` says of a failure. */
export interface Failure extends Pick<
  EstreamError,
  "code" | "reason" | "message" | "hint" | "offset"
> {
  ok: false;
}

export function failureRecord({ code, reason, message, hint, offset }: EstreamError): Failure {
  return { ok: false, code, reason, message, hint, offset };
}
