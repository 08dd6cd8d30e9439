// Has outside programs wrap and unwrap data keys. An archive reaches them by stdin and environment
// only, and never says what to run.
import { type KeyOptions, recipientName } from "../../archive/keyring.js";
import { EstreamError } from "../../errors.js";
import { DATA_KEY_SIZE } from "../../format/blocks.js";
import { MAX_WRAP_BYTES } from "../../format/limits.js";
import type { WrapFunction } from "../../keys/kinds/outside.js";
import { loadChildProcess } from "../../lazy.js";
import { count } from "../../text/count.js";
import { quote } from "../../text/escape.js";
import type { Reporter } from "../display/reporter.js";

/** What a shell exits with when it cannot run a command at all. */
const NOT_RUNNABLE = [126, 127];
/** For one archive, which could otherwise start the command for every few bytes of its length. */
const MAX_FRUITLESS_RUNS = 256;
const MAX_RUNS = 4096;
/** OAEP with SHA-512 cannot put a data key into less. */
const MIN_RSA_WRAP = 162;

interface Outcome {
  status: number;
  stdout: Buffer;
  /** Its stderr, ready to end a message with. */
  said: string;
}

function run(what: string, command: string, input: Uint8Array, variables = {}): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    const env = { ...process.env, ...variables };
    const child = loadChildProcess().exec(
      command,
      { env, encoding: "buffer", maxBuffer: MAX_WRAP_BYTES },
      (error, stdout, stderr) => {
        const status = error === null ? 0 : error.code;
        const text = stderr.toString().trim();
        const said = text === "" ? "" : `: ${quote(text)}`;
        if (typeof status !== "number") {
          const reason = error?.signal ? `it was killed by ${error.signal}` : error?.message;
          reject(new EstreamError("bad-key", `the ${what} command gave no key: ${reason}`));
        } else if (NOT_RUNNABLE.includes(status)) {
          reject(new EstreamError("usage", `cannot run the ${what} command${said}`));
        } else {
          resolve({ status, stdout, said });
        }
      },
    );
    // A command may well exit without reading.
    child.stdin?.on("error", () => undefined).end(input);
  });
}

export function wrapCommand(command: string, { progress }: Reporter): WrapFunction {
  return async (dataKey) => {
    const { status, stdout, said } = await progress.aside(() => run("wrap", command, dataKey));
    if (status === 0) return stdout;
    throw new EstreamError("bad-key", `the wrap command exited with ${status}${said}`);
  };
}

export class UnwrapCommand {
  /** Why the command last declined, to explain a stream that stays locked. */
  refusal: string | undefined;
  private runs = 0;
  private keysGiven = 0;

  constructor(
    private readonly command: string,
    private readonly limit: number | undefined,
    private readonly reporter: Reporter,
  ) {}

  nextArchive(): void {
    this.runs = this.keysGiven = 0;
  }

  /** A command that fails has declined: the key may be another recipient's. */
  readonly unwrap: KeyOptions["unwrapAny"] = async (wrapped, { kind, fingerprint }) => {
    if (kind === "rsa" && wrapped.length < MIN_RSA_WRAP) return undefined;
    this.countRun();
    const variables = { ESTREAM_WRAP_KIND: kind, ESTREAM_FINGERPRINT: fingerprint };
    const { status, stdout, said } = await this.reporter.progress.aside(() =>
      run("unwrap", this.command, wrapped, variables),
    );
    if (status === 0 && stdout.length === DATA_KEY_SIZE) this.keysGiven++;
    if (status === 0) return stdout;
    this.refusal = `the unwrap command exited with ${status} for ${recipientName(fingerprint)}${said}`;
    return undefined;
  };

  /** `wrap`, but failing unless this command opens what it makes. */
  checking(wrap: WrapFunction): WrapFunction {
    return async (dataKey) => {
      const wrapped = await wrap(dataKey);
      const opened = await this.unwrap?.(wrapped, { kind: "command", fingerprint: "command" });
      if (opened && Buffer.compare(opened, dataKey) === 0) return wrapped;
      throw new EstreamError(
        "bad-key",
        "the unwrap command does not open what the wrap command printed, and nothing else would",
        {
          hint: "if another command opens it, give --force",
        },
      );
    };
  }

  private countRun(): void {
    const { runs, keysGiven, limit } = this;
    this.runs++;
    if (runs < (limit ?? MAX_RUNS) && runs - keysGiven < (limit ?? MAX_FRUITLESS_RUNS)) return;
    throw new EstreamError(
      "too-large",
      `the unwrap command has run ${count(runs, "time")} for one archive`,
      {
        hint: "if the archive really has so many recipients or keys, give --max-unwraps N",
      },
    );
  }
}
