// Defines `EstreamError`, the error class of the library, and helpers that create and classify
// errors.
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

/**
 * Why a file, server or object could not be accessed: it does not exist, permission was denied, or
 * its host could not be reached.
 */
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

/**
 * The class of the errors that estream throws. Any text from an archive is escaped in `message`, so
 * the message is safe to print.
 */
export class EstreamError extends Error {
  override readonly name = "EstreamError";
  readonly code: ErrorCode;
  /** Why a file, server or object could not be accessed. It is undefined for other errors. */
  readonly reason: ErrorReason | undefined;
  /** Advice on what the user can do about the error, if we have any. */
  readonly hint: string | undefined;
  /** The byte position of the fault, if the error was caused by the archive's content. */
  readonly offset: number | undefined;

  constructor(code: ErrorCode, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    this.reason = details.reason;
    this.hint = details.hint;
    this.offset = details.offset;
  }
}

/**
 * Returns a copy of `error` with a new message. The code stays the same, and so do the details that
 * `details` does not override.
 */
export function reword(error: EstreamError, message: string, details?: ErrorDetails): EstreamError {
  const { reason, hint, offset, cause } = error;
  return new EstreamError(error.code, message, { reason, hint, offset, cause, ...details });
}

/**
 * Converts an error from the system or from a callback into an `io` error. `action` starts the
 * message, as in "cannot read x". An `EstreamError` is returned unchanged.
 */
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

/**
 * Returns the system's code for an error, such as "ENOENT". For an `EstreamError`, it returns the
 * code of its cause.
 */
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

/**
 * Returns whether the error was caused by the archive's own bytes, and not by the disk, the
 * network, the keys or the call. The data before such a fault may still be good.
 */
export function isArchiveFault(error: unknown): error is EstreamError {
  return error instanceof EstreamError && !NOT_ARCHIVE_FAULTS.includes(error.code);
}

/**
 * Returns the result of `call`, or undefined if it throws. Use it where the cause of a failure does
 * not matter.
 */
export function attempt<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}

/** The record that `--json` prints for a failure. */
export interface Failure extends Pick<
  EstreamError,
  "code" | "reason" | "message" | "hint" | "offset"
> {
  ok: false;
}

export function failureRecord({ code, reason, message, hint, offset }: EstreamError): Failure {
  return { ok: false, code, reason, message, hint, offset };
}
