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
  /** The long name of each option on the line, in order, with "" for an operand. */
  order?: () => string[];
  /** Where data will be read from, if the command has said. */
  inputs?: Location[];
  /** Extra fields for the line that --json prints about a failure. */
  failureFields?: object;
  /** What to suggest when no key opens something. */
  noKeyHint?: (recipients: readonly string[]) => string;
  unwrapCommand?: UnwrapCommand;
}

export interface OptionSpec {
  /** As commander takes them: "-o, --output <file>". */
  flags: string;
  help: string;
  /** The group that the help shows it in. */
  heading?: string;
  repeatable?: boolean;
  choices?: readonly string[];
  parse?: (text: string) => unknown;
  /** Other options, by their camel-case names. */
  conflicts?: string[];
}

/** The one description of a command: parsing, help, completion and the man page all come from it. */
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

/** The options that send a job's warnings to stderr and, given a `verb`, its progress too. */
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
  // Until its first byte, the program behind a pipe may be asking for a password.
  if (onProgress && (inputs?.some(isInheritedPipe) ?? true)) {
    progress.hold(({ bytes, totalBytes }) => bytes === 0 && totalBytes === undefined);
  }
  return { onProgress, onWarning, [HOST]: host } as JobOptions;
}

/** Gives no verb, and so no progress line, if the command prints its results to a terminal. */
export function unlessPrinting(verb: string): string | undefined {
  return isTerminal(1) ? undefined : verb;
}

/** The flags that the job's options interface, named `type`, declares under the same names. */
export function flagsFor<Flags extends object>(type: string, flags: Flags): Partial<Flags> {
  const known = Object.entries(flags).filter(([name]) => OPTION_NAMES[type].includes(name));
  return Object.fromEntries(known) as Partial<Flags>;
}

/** For a result in the middle of a run: it keeps its place among messages, and outlasts a signal. */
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

/** What a shell reports for a program that died of SIGPIPE. */
export const CLOSED_PIPE = 141;

export const EXIT_MEANINGS: [status: number, meaning: string][] = [
  [0, "done"],
  [1, "the system said no, or a path is unsafe or in the way"],
  [2, "wrong call, or an unusable key file"],
  [3, "the archive is damaged or fails a check"],
  [4, "no key opens a stream"],
  [5, "the archive's writer recorded an error"],
  [6, "--keep-going left something out"],
  [CLOSED_PIPE, "the reader of stdout went away"],
];

/** Adds to a `no-key` error what the user can do about it. */
export function withKeyHint(error: EstreamError, { noKeyHint }: Context): EstreamError {
  // A tally has its first failure as its cause, and each of those has had its own hint.
  if (error.code !== "no-key" || error.hint || error.cause instanceof EstreamError) return error;
  const recipients = error.cause instanceof LockedFor ? error.cause.recipients : [];
  return reword(error, error.message, { hint: noKeyHint?.(recipients) });
}

/** Prints one archive's result among several: as JSON, or as `text` if there is any. */
export function printResult(
  context: Context,
  json: boolean | undefined,
  result: { ok: true } | FailedArchive,
  text?: string | false,
): void {
  if (json || text) printAtOnce(context, json ? jsonLine(result) : (text as string));
  if (!result.ok) context.reporter.error(result);
}
