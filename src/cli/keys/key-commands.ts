// Has outside programs wrap and unwrap data keys. An archive reaches them by stdin and environment
// only, and never says what to run.
import { type KeyOptions, recipientName } from "../../archive/read/keyring.js";
import { EstreamError } from "../../errors.js";
import { DATA_KEY_SIZE, MAX_WRAP_BYTES } from "../../format/blocks.js";
import type { WrapCheck, WrapFunction } from "../../keys/kinds/outside.js";
import { Memo } from "../../keys/kinds/wrapper.js";
import { ShellCommand } from "../../system/shell-command.js";
import { count } from "../../text/messages.js";
import type { Reporter } from "../display/reporter.js";

/** What a shell exits with when it cannot run a command at all. */
const NOT_RUNNABLE = [126, 127];
/** A shell reports a program that a signal killed as 128 plus the signal's number. */
const KILLED = { first: 129, last: 159 };
/** Limits for one archive. Without them, one made of tiny wraps could start endless commands. */
const MAX_FRUITLESS_RUNS = 256;
const MAX_RUNS = 4096;
/** OAEP with SHA-512 cannot put a data key into less. */
const MIN_RSA_WRAP = 162;

function isBlank(output: Buffer): boolean {
  return output.length < DATA_KEY_SIZE && output.toString().trim() === "";
}

/** Gives what the command printed, or a string that says how it failed. Throws if it crashed. */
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

export function wrapCommand(command: string, { progress }: Reporter): WrapFunction {
  return async (dataKey) => {
    const answer = await progress.aside(() => run("wrap", command, dataKey));
    if (typeof answer === "string") throw new EstreamError("bad-key", `the wrap command ${answer}`);
    // Blank output has an error of its own, which the library's callers get too.
    if (answer.length >= DATA_KEY_SIZE || isBlank(answer)) return answer;
    const message = `the wrapped data key is too short to hold the ${DATA_KEY_SIZE} bytes of a key`;
    throw new EstreamError("bad-key", message);
  };
}

export class UnwrapCommand {
  /** Why the command last declined, to explain a stream that stays locked. */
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
   * A command that fails has declined: the key may be another recipient's. So has one that prints
   * nothing, which is how a failure early in a pipeline looks.
   */
  readonly unwrap: KeyOptions["unwrapAny"] = async (wrapped, { kind, fingerprint }) => {
    if (kind === "rsa" && wrapped.length < MIN_RSA_WRAP) return undefined;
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

  /** A check that fails, with `hint`, unless this command opens what a wrap command has printed. */
  checker(hint: string): WrapCheck {
    return async (wrapped, dataKey) => {
      const opens = await this.opened.get(
        Buffer.concat([dataKey, wrapped]).toString("hex"),
        async () => {
          const opened = await this.unwrap?.(wrapped, { kind: "command", fingerprint: "command" });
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
