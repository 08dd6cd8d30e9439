// Writes the command line's notes, warnings and errors to stderr.
import type { ChalkInstance } from "chalk";
import type { EstreamError } from "../../errors.js";
import { withoutUrlSecrets } from "../../store/location.js";
import { isEnding } from "../../system/cleanup.js";
import { isTerminal } from "../../system/terminal.js";
import { escapeName, printable, withoutKeys } from "../../text/messages.js";
import { ProgressLine, show } from "./progress.js";

const COLOURS = { error: "red", warning: "yellow", hint: "cyan" } as const;

/** Prints messages on stderr according to --quiet and --verbose, and owns the progress line. */
export class Reporter {
  readonly onTerminal = isTerminal(2);
  quiet = false;
  verbose = false;
  progress = new ProgressLine(false, false);
  private chalk: ChalkInstance | undefined;
  private opened = false;
  private logs = false;

  /**
   * `args` are the command-line arguments. They are needed to remove the secrets from any URL among
   * them that a message quotes.
   */
  constructor(private readonly args: string[]) {}

  async configure({ quiet = false, verbose = false, progress = false }): Promise<void> {
    this.quiet = quiet;
    this.verbose = verbose;
    const capable = this.onTerminal && process.env.TERM !== "dumb";
    const coloured = capable && !process.env.NO_COLOR;
    this.logs = progress;
    const log = progress ? (line: string): void => this.note(line) : undefined;
    this.progress = new ProgressLine((capable || progress) && !quiet, coloured, log);
    if (coloured) this.chalk = new (await import("chalk")).Chalk({ level: 1 });
  }

  /** Prints the name of the stream or archive that is being processed, if --verbose was given. */
  working(name: string): void {
    if (this.verbose) this.say(escapeName(name));
  }

  note(message: string): void {
    if (!this.quiet) this.say(`estream: ${printable(message)}`);
  }

  /**
   * Stops the progress line and prints a job's closing summary. With --progress the summary is
   * printed as a note. Otherwise it is printed only if `isWanted` is true and stderr is a terminal.
   * --quiet suppresses both.
   */
  summary(message: string, isWanted: boolean): void {
    this.progress.stop();
    if (this.logs) this.note(message);
    else if (isWanted && this.onTerminal && !this.quiet && !this.progress.mayBeUnread)
      show(`estream: ${message}\n`);
  }

  warn(message: string): void {
    this.tell("warning", message);
  }

  error({ message, hint }: Pick<EstreamError, "message" | "hint">): void {
    this.tell("error", message);
    if (hint) this.tell("hint", hint);
  }

  say(line: string): void {
    // After a signal we print nothing more, because any further errors are only side effects of the
    // cleanup.
    if (isEnding()) return;
    // We ignore errors on stderr. If it is closed, we have no way to report that, and the job can
    // still finish.
    if (!this.opened) process.stderr.on("error", () => undefined);
    this.opened = true;
    this.progress.clear();
    process.stderr.write(`${line}\n`);
  }

  private tell(kind: keyof typeof COLOURS, message: string): void {
    const label = this.chalk?.bold[COLOURS[kind]](`${kind}:`) ?? `${kind}:`;
    this.say(`estream: ${label} ${printable(withoutKeys(withoutUrlSecrets(message, this.args)))}`);
  }
}
