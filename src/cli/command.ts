// The types and helpers that all commands share: how a command is specified, how it prints results,
// and the exit statuses.
import { OPTION_NAMES } from "../archive/option-names.js";
import { LockedFor } from "../archive/read/keyring.js";
import { type ErrorCode, EstreamError, reword } from "../errors.js";
import type { Output } from "../io/output.js";
import type { FailedArchive } from "../jobs/each-archive.js";
import { type Host, HOST, type JobOptions } from "../jobs/job.js";
import { isInheritedPipe } from "../store/file/input.js";
import type { Location } from "../store/location.js";
import type { GuardedFile } from "../store/store.js";
import { isTerminal } from "../system/terminal.js";
import { jsonLine } from "../text/messages.js";
import type { Reporter } from "./display/reporter.js";
import type { UnwrapCommand } from "./keys/key-commands.js";

/** The state that one run of the program shares between its parts. */
export interface Context {
  reporter: Reporter;
  stdout: Output;
  /** The key files and inputs opened so far, which no output may overwrite. */
  guarded: GuardedFile[];
  /**
   * Returns the long name of each option in the order of the command line, with "" in the place of
   * each operand.
   */
  order?: () => string[];
  /**
   * The locations that the command will read its data from. It is undefined until the command sets
   * it.
   */
  inputs?: Location[];
  /** Extra fields for the line that --json prints about a failure. */
  failureFields?: object;
  /**
   * Returns the hint for a `no-key` error, given the recipients of the data that could not be
   * decrypted.
   */
  noKeyHint?: (recipients: readonly string[]) => string;
  unwrapCommand?: UnwrapCommand;
}

export interface OptionSpec {
  /** The option's flags in commander's syntax, such as "-o, --output <file>". */
  flags: string;
  help: string;
  /** The heading under which the help lists this option. */
  heading?: string;
  repeatable?: boolean;
  choices?: readonly string[];
  parse?: (text: string) => unknown;
  /** The options that cannot be used together with this one, by their camel-case names. */
  conflicts?: string[];
}

/**
 * The specification of a command. Argument parsing, help, shell completion and the man page are all
 * generated from it.
 */
export interface CommandSpec<Options = never> {
  name: string;
  summary: string;
  description: string;
  arguments: { syntax: string; help: string; choices?: readonly string[] }[];
  options: OptionSpec[];
  examples: [purpose: string, commandLine: string][];
  run(operands: string[], options: Options, context: Context): Promise<void> | void;
}

export function printLine({ stdout }: Context, line: string): void {
  stdout.write(Buffer.from(`${line}\n`));
}

/**
 * Returns the job options that send a job's warnings and notes to stderr. If `verb` is given, this
 * also starts the progress line, with `verb` as its label.
 */
export function jobOptions(context: Context, verb: string | undefined): JobOptions {
  const { reporter, guarded, inputs } = context;
  const { progress } = reporter;
  const host: Host = {
    guarded,
    onStream: (name) => reporter.working(name),
    holdProgress: (needed) => progress.hold(needed),
    isChatty: reporter.onTerminal || reporter.verbose,
    onNote: (message) => reporter.note(message),
    withHint: (error) => withKeyHint(error, context),
    onArchive: () => context.unwrapCommand?.nextArchive(),
    delivered: () => context.stdout.settle(),
  };
  const onWarning = (message: string): void => reporter.warn(message);
  const onProgress = progress.start(verb);
  // If the input is a pipe, the program that writes to it may be prompting for a password. So we
  // hide the progress line until the first byte arrives.
  if (onProgress && (inputs?.some(isInheritedPipe) ?? true)) {
    progress.hold(({ bytes, totalBytes }) => bytes === 0 && totalBytes === undefined);
  }
  return { onProgress, onWarning, [HOST]: host } as JobOptions;
}

/**
 * Returns `verb`, or undefined if stdout is a terminal. Passing the result to `jobOptions` turns
 * off the progress line when it would mix with the command's printed results.
 */
export function unlessPrinting(verb: string): string | undefined {
  return isTerminal(1) ? undefined : verb;
}

/**
 * Returns the subset of `flags` that can be passed straight to a job, because the job's options
 * interface, named by `type`, has properties with the same names.
 */
export function flagsFor<Flags extends object>(type: string, flags: Flags): Partial<Flags> {
  const known = Object.entries(flags).filter(([name]) => OPTION_NAMES[type].includes(name));
  return Object.fromEntries(known) as Partial<Flags>;
}

/**
 * Prints a line and flushes stdout at once. Use it for results in the middle of a run, so that they
 * appear in order with the messages on stderr, and are not lost if a signal ends the process.
 */
export function printAtOnce(context: Context, line: string): void {
  context.reporter.progress.clear();
  printLine(context, line);
  void context.stdout.settle();
}

export const SUMMARY = "pack and unpack encrypted multi-stream archives";

export const EXAMPLES: CommandSpec["examples"] = [
  ["make a key pair", "estream keygen -o my.key"],
  ["pack a folder for it", "estream pack photos -r my.key.pub -o photos.estream"],
  ["unpack it", "estream unpack photos.estream -i my.key -C restored"],
];

export const EXIT_STATUS: Record<ErrorCode, number> = {
  io: 1,
  "unsafe-path": 1,
  exists: 1,
  usage: 2,
  "bad-key": 2,
  truncated: 3,
  malformed: 3,
  checksum: 3,
  "not-authentic": 3,
  unsupported: 3,
  "too-large": 3,
  listed: 3,
  "no-key": 4,
  "writer-error": 5,
  incomplete: 6,
};

/**
 * The exit status when stdout's pipe is closed. It is the status that a shell reports for a program
 * killed by SIGPIPE.
 */
export const CLOSED_PIPE = 141;

export const EXIT_MEANINGS: [status: number, meaning: string][] = [
  [0, "done"],
  [1, "a read or write failed, or a path is unsafe or already exists"],
  [2, "wrong usage, or an unusable key file"],
  [3, "the archive is damaged or fails a check"],
  [4, "no key opens a stream"],
  [5, "the archive's writer recorded an error"],
  [6, "--keep-going left something out"],
  [CLOSED_PIPE, "the program reading stdout closed the pipe"],
];

/**
 * Returns a `no-key` error with a hint on which key to supply. Any other error, or an error that
 * already has a hint, is returned unchanged.
 */
export function withKeyHint(error: EstreamError, { noKeyHint }: Context): EstreamError {
  // An error caused by another `EstreamError` is the summary of several failed archives. It needs
  // no hint, because each failure was already printed with its own.
  if (error.code !== "no-key" || error.hint || error.cause instanceof EstreamError) return error;
  const recipients = error.cause instanceof LockedFor ? error.cause.recipients : [];
  return reword(error, error.message, { hint: noKeyHint?.(recipients) });
}

/**
 * Prints one archive's result on stdout: as JSON if `json` is set, and otherwise as `text`, if that
 * is given. A failure is also reported on stderr.
 */
export function printResult(
  context: Context,
  json: boolean | undefined,
  result: { ok: true } | FailedArchive,
  text?: string | false,
): void {
  if (json || text) printAtOnce(context, json ? jsonLine(result) : (text as string));
  if (!result.ok) context.reporter.error(result);
}
