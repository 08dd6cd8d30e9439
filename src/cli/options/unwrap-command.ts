import type { Recipient } from "../../archive/keyring.js";
import { EstreamError } from "../../errors.js";
import { shortFingerprint } from "../../keys/fingerprint.js";
import { loadChildProcess } from "../../lazy.js";
import { quote } from "../../text/escape.js";
import type { Reporter } from "../display/reporter.js";

const MAX_OUTPUT = 64 << 10;
/** What a shell exits with when it cannot run a command at all. */
const NOT_RUNNABLE = [126, 127];

/** Has an outside program decrypt data keys. The archive reaches it by stdin and environment only. */
export class UnwrapCommand {
  /** Why the command last declined, to explain a stream that stays locked. */
  refusal: string | undefined;

  constructor(
    private readonly command: string,
    private readonly reporter: Reporter,
  ) {}

  /** A command that fails has declined: the key may be another recipient's. */
  readonly unwrap = async (
    wrapped: Uint8Array,
    { fingerprint }: Recipient,
  ): Promise<Buffer | undefined> => {
    const { status, stdout, stderr } = await this.reporter.progress.aside(() =>
      this.run(wrapped, fingerprint),
    );
    if (status === 0) return stdout;
    const said = stderr.trim() === "" ? "" : `: ${quote(stderr.trim())}`;
    if (NOT_RUNNABLE.includes(status))
      throw new EstreamError("usage", `cannot run the unwrap command${said}`);
    this.refusal = `the unwrap command exited with ${status} for ${shortFingerprint(fingerprint)}${said}`;
    return undefined;
  };

  private run(
    wrapped: Uint8Array,
    fingerprint: string,
  ): Promise<{ status: number; stdout: Buffer; stderr: string }> {
    return new Promise((resolve, reject) => {
      const env = { ...process.env, ESTREAM_FINGERPRINT: fingerprint };
      const child = loadChildProcess().exec(
        this.command,
        { env, encoding: "buffer", maxBuffer: MAX_OUTPUT },
        (error, stdout, stderr) => {
          const status = error === null ? 0 : error.code;
          if (typeof status === "number")
            return resolve({ status, stdout, stderr: stderr.toString() });
          const reason = error?.signal ? `it was killed by ${error.signal}` : error?.message;
          reject(new EstreamError("bad-key", `the unwrap command gave no key: ${reason}`));
        },
      );
      // A command may well exit without reading.
      child.stdin?.on("error", () => undefined).end(wrapped);
    });
  }
}
