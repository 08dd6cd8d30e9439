// Runs the shell commands of --wrap-command and --unwrap-command, which encrypt and decrypt data
// keys. Data from an archive reaches them only through stdin and environment variables, and never
// becomes part of the command text.
import { type KeyOptions, recipientName } from "../../archive/read/keyring.js";
import { EstreamError } from "../../errors.js";
import { DATA_KEY_SIZE, MAX_WRAP_BYTES } from "../../format/blocks.js";
import type { WrapCheck, WrapFunction } from "../../keys/kinds/outside.js";
import { COMMAND_KIND, RSA_KIND } from "../../keys/kinds/traits.js";
import { Memo } from "../../keys/kinds/wrapper.js";
import { ShellCommand } from "../../system/shell-command.js";
import { count } from "../../text/messages.js";
import type { Reporter } from "../display/reporter.js";

/**
 * The exit statuses with which a shell reports that a command is not executable or was not found.
 */
const NOT_RUNNABLE = [126, 127];
/** A shell reports a program that a signal killed as 128 plus the signal's number. */
const KILLED = { first: 129, last: 159 };
/**
 * These two constants limit how often one archive may start the unwrap command: runs that yield no
 * key, and runs in total. Without limits, a crafted archive with many tiny encrypted keys could
 * start it endlessly.
 */
const MAX_FRUITLESS_RUNS = 256;
const MAX_RUNS = 4096;
/**
 * The smallest possible size, in bytes, of a data key encrypted with RSA-OAEP and SHA-512. We do
 * not run the command for anything shorter.
 */
const MIN_RSA_WRAP = 162;

function isBlank(output: Buffer): boolean {
  return output.length < DATA_KEY_SIZE && output.toString().trim() === "";
}

/**
 * Runs a command with `input` on its stdin. Returns its output or, if it exits with an ordinary
 * failure status, a string that describes the failure. Throws if the command cannot be run, is
 * killed, or prints too much.
 */
async function run(
  what: string,
  command: string,
  input: Uint8Array,
  variables?: Record<string, string>,
): Promise<Buffer | string> {
  const noKey = (reason: string): EstreamError =>
    new EstreamError("bad-key", `the ${what} command gave no key: it ${reason}`);
  const running = new ShellCommand(command, { input, variables, showsErrors: true });
  let printed = Buffer.alloc(0);
  try {
    for await (const chunk of running.output()) {
      printed = Buffer.concat([printed, chunk]);
      if (printed.length > MAX_WRAP_BYTES) throw noKey("printed more than 64 KiB");
    }
  } finally {
    running.close();
  }
  if (!running.failure) return printed;
  const { status, reason } = running.failure;
  if (status === undefined) throw noKey(reason);
  if (status >= KILLED.first && status <= KILLED.last)
    throw noKey(`was killed by signal ${status - 128}`);
  if (NOT_RUNNABLE.includes(status))
    throw new EstreamError("usage", `cannot run the ${what} command: the shell ${reason}`);
  return reason;
}

/**
 * Returns a function that encrypts a data key by running the shell command. That function throws
 * `bad-key` if the command fails or its output is too short.
 */
export function wrapCommand(command: string, { progress }: Reporter): WrapFunction {
  return async (dataKey) => {
    const answer = await progress.aside(() => run("wrap", command, dataKey));
    if (typeof answer === "string") throw new EstreamError("bad-key", `the wrap command ${answer}`);
    // We let blank output through, because the library rejects it later with a more specific
    // message.
    if (answer.length >= DATA_KEY_SIZE || isBlank(answer)) return answer;
    const message = `the wrapped data key is too short to hold the ${DATA_KEY_SIZE} bytes of a key`;
    throw new EstreamError("bad-key", message);
  };
}

/**
 * Decrypts data keys by running the shell command of --unwrap-command, and limits how often it runs
 * for each archive.
 */
export class UnwrapCommand {
  /**
   * Describes the last run that yielded no key. It becomes the hint if a stream cannot be
   * decrypted.
   */
  refusal: string | undefined;
  private runs = 0;
  private keysGiven = 0;
  private readonly opened = new Memo<boolean>();

  constructor(
    private readonly command: string,
    private readonly limit: number | undefined,
    private readonly reporter: Reporter,
  ) {}

  nextArchive(): void {
    this.runs = this.keysGiven = 0;
  }

  /**
   * Runs the command on one encrypted data key, and returns what it prints. If the command fails,
   * this returns undefined and does not throw, because the key may be for another recipient. Blank
   * output is treated the same way, because that is what a pipeline prints when an early stage
   * fails.
   */
  readonly unwrap: KeyOptions["unwrapAny"] = async (wrapped, { kind, fingerprint }) => {
    if (kind === RSA_KIND && wrapped.length < MIN_RSA_WRAP) return undefined;
    this.countRun();
    const variables = { ESTREAM_WRAP_KIND: kind, ESTREAM_FINGERPRINT: fingerprint };
    const answer = await this.reporter.progress.aside(() =>
      run("unwrap", this.command, wrapped, variables),
    );
    if (typeof answer !== "string" && !isBlank(answer)) {
      if (answer.length === DATA_KEY_SIZE) this.keysGiven++;
      return answer;
    }
    const how = typeof answer === "string" ? answer : "printed nothing";
    this.refusal = `the unwrap command ${how} for ${recipientName(fingerprint)}`;
    return undefined;
  };

  /**
   * Returns a check that runs this command on a wrap command's output. The check throws `bad-key`,
   * with `hint`, unless the result is the original data key.
   */
  checker(hint: string): WrapCheck {
    return async (wrapped, dataKey) => {
      const opens = await this.opened.get(
        Buffer.concat([dataKey, wrapped]).toString("hex"),
        async () => {
          const opened = await this.unwrap?.(wrapped, {
            kind: COMMAND_KIND,
            fingerprint: COMMAND_KIND,
          });
          return Boolean(opened && Buffer.compare(opened, dataKey) === 0);
        },
      );
      if (opens) return;
      const message = "the unwrap command does not open what the wrap command printed";
      throw new EstreamError("bad-key", message, { hint });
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
