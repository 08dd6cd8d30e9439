// What `verify` says about several archives: a line for each, and a tally.
import { EstreamError } from "../../errors.js";
import { archiveLabel } from "../../jobs/read-archive.js";
import type { VerifyResult } from "../../jobs/verify/verify.js";
import { shortFingerprint } from "../../keys/fingerprint.js";
import { count } from "../../text/count.js";
import { jsonLine } from "../../text/escape.js";
import type { Context } from "../command.js";
import { printAtOnce } from "./print-at-once.js";

/** The gist of the sentences that a single archive gets. */
function gist(result: VerifyResult, signerRequired: boolean): string {
  const { streams, decrypted, locked, unchecked, signer, authenticated } = result;
  const signed =
    signer && `signed by ${shortFingerprint(signer)}${signerRequired ? "" : " (no --signer)"}`;
  const parts = [
    count(streams, "stream"),
    signed ?? (authenticated ? "sealed" : result.sealed ? "seal not authenticated" : "no seal"),
    decrypted > 0 && `${decrypted} decrypted`,
    locked > 0 && `${locked} not decrypted`,
    unchecked > 0 && `${unchecked} with no checksum`,
  ];
  return parts.filter(Boolean).join(", ");
}

export class VerifyLines {
  private passed = 0;
  private readonly failures: EstreamError[] = [];

  constructor(
    private readonly options: { json?: boolean; signer?: string[] },
    private readonly context: Context,
  ) {}

  add(archive: string, result: VerifyResult): void {
    this.passed++;
    this.print(archive, result, `ok, ${gist(result, this.options.signer !== undefined)}`);
  }

  fail(archive: string, error: EstreamError): void {
    const { code, message, hint, offset } = error;
    this.failures.push(error);
    this.print(archive, { ok: false, code, message, hint, offset }, `failed, ${code}`);
    this.context.reporter.error(error);
  }

  /** Throws if any archive failed. */
  finish(): void {
    const { passed, failures } = this;
    const tally = `${count(passed + failures.length, "archive")}: ${passed} ok, ${failures.length} failed`;
    if (failures.length > 0) throw new EstreamError(failures[0].code, tally);
    this.context.reporter.note(tally);
  }

  private print(archive: string, record: object, text: string): void {
    const { context } = this;
    if (this.options.json) printAtOnce(context, jsonLine({ archive, ...record }));
    else if (!context.reporter.quiet) printAtOnce(context, `${archiveLabel(archive)}: ${text}`);
  }
}
