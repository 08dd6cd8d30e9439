import type { GuardedFile } from "../disk/archive-target.js";
import type { Output } from "../io/output.js";
import type { Reporter } from "./display/reporter.js";

/** What one run of the program has at hand. */
export interface Context {
  reporter: Reporter;
  stdout: Output;
  /** Grows as key files and inputs are opened. */
  guarded: GuardedFile[];
  /** More for the line that --json prints about a failure. */
  failureFields?: object;
}

export interface OptionSpec {
  /** As commander takes them: "-o, --output <file>". */
  flags: string;
  help: string;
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
