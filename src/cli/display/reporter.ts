import type { ChalkInstance } from "chalk";
import type { EstreamError } from "../../errors.js";
import { withoutUrlSecrets } from "../../store/location.js";
import { isEnding } from "../../system/cleanup.js";
import { isTerminal } from "../../system/terminal.js";
import { escapeName, printable, withoutKeys } from "../../text/messages.js";
import { ProgressLine, show } from "./progress.js";

const COLOURS = { error: "red", warning: "yellow", hint: "cyan" } as const;

/** Everything that goes to stderr. */
export class Reporter {
  readonly onTerminal = isTerminal(2);
  quiet = false;
  verbose = false;
  progress = new ProgressLine(false, false);
  private chalk: ChalkInstance | undefined;
  private opened = false;
  private logs = false;

  /** `args` are the command line's, which messages may repeat. */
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

  /** Under -v, names what is being worked on. */
  working(name: string): void {
    if (this.verbose) this.say(escapeName(name));
  }

  note(message: string): void {
    if (!this.quiet) this.say(`estream: ${printable(message)}`);
  }

  /** Says what a job did, if someone is watching or has asked. */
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
    // After a signal, work fails only because it is being cleaned up.
    if (isEnding()) return;
    // With stderr gone there is nobody left to tell, and the work can go on.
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
