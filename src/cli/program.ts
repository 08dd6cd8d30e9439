// Parses the command line with commander, and runs the command that it names.
import { readFileSync } from "node:fs";
import { parseArgs, type ParseArgsConfig } from "node:util";
import { Argument, Command, CommanderError, Option } from "commander";
import { nativeCipher } from "../codec/cipher.js";
import { EstreamError } from "../errors.js";
import { packageVersion } from "../package-files.js";
import { bytesToText } from "../text/bytes.js";
import {
  type CommandSpec,
  type Context,
  EXAMPLES,
  type OptionSpec,
  printLine,
  SUMMARY,
} from "./command.js";
import { COMMANDS } from "./commands/index.js";
import { NO_TERMINAL_HINT } from "./keys/passphrase.js";
import { flagNames, optionsOf, valueName } from "./options.js";

function examplesText(examples: CommandSpec["examples"]): string {
  return `\nExamples:\n${examples.map(([purpose, line]) => `  # ${purpose}\n  ${line}`).join("\n")}`;
}

function toOption(spec: OptionSpec): Option {
  const { flags, help, heading, repeatable, choices, parse, conflicts } = spec;
  const option = new Option(flags, help).conflicts(conflicts ?? []);
  if (heading) option.helpGroup(`${heading}:`);
  if (choices) option.choices(choices);
  if (parse) option.argParser(parse);
  if (repeatable)
    option.argParser((value, earlier: string[] = []) => (earlier.push(value), earlier));
  return option;
}

/**
 * Returns the long name of each option in the order given, with "" in the place of each operand.
 * Commander does not record that order, so we parse the arguments again with Node's `parseArgs`.
 */
function orderOf(args: string[], { options }: Command): string[] {
  const config: ParseArgsConfig["options"] = {};
  for (const { long, short, required } of options)
    config[long!.slice(2)] = {
      type: required ? "string" : "boolean",
      ...(short && { short: short[1] }),
    };
  // Commander treats a negative number as an operand or a value, and not as an option. We remove
  // its minus sign so that `parseArgs` does the same.
  const words = args.slice(1).map((word) => word.replace(/^-(?=[\d.])/, ""));
  return parseArgs({ args: words, options: config, strict: false, tokens: true }).tokens.flatMap(
    (token) => (token.kind === "option" ? token.name : token.kind === "positional" ? "" : []),
  );
}

/**
 * Returns a set that, during parsing, collects each single-valued option that is given twice with
 * different values. Commander would silently keep only the last value.
 */
function watchOverruled(command: Command, options: OptionSpec[]): Set<OptionSpec> {
  const overruled = new Set<OptionSpec>();
  for (const option of options.filter((one) => valueName(one) && !one.repeatable)) {
    let first: string | undefined;
    command.on(`option:${flagNames(option).at(-1)!.slice(2)}`, (value: string) => {
      if ((first ??= value) !== value) overruled.add(option);
    });
  }
  return overruled;
}

function addCommand(program: Command, spec: CommandSpec, args: string[], context: Context): void {
  const command = program.command(spec.name).summary(spec.summary).description(spec.description);
  for (const { syntax, help, choices } of spec.arguments) {
    const argument = new Argument(syntax, help);
    command.addArgument(choices ? argument.choices(choices) : argument);
  }
  for (const option of optionsOf(spec)) command.addOption(toOption(option));
  command.addHelpText("after", () => examplesText(spec.examples));
  const overruled = watchOverruled(command, optionsOf(spec));
  command.action(async () => {
    context.order = () => orderOf(args, command);
    await context.reporter.configure(command.opts());
    // The values stay out of the message, as a command or a URL may hold a secret.
    for (const option of overruled)
      context.reporter.warn(
        `${flagNames(option).join(" or ")} takes one value, but was given different ones; only the last counts`,
      );
    await spec.run(command.args, command.opts<never>(), context);
  });
}

/**
 * Converts commander's error into our usage error. Commander's "(Did you mean x?)" becomes the
 * hint, and without a suggestion the hint points to --help.
 */
function usageError({ message }: CommanderError, command: string | undefined): EstreamError {
  const [, what, suggestion] =
    /^(?:error: )?(.*?)(?:\n\(D(id you mean .*)\))?$/s.exec(message) ?? [];
  const help = `see estream ${command ? `${command} ` : ""}--help`;
  return new EstreamError("usage", what, { hint: suggestion ? `d${suggestion}` : help });
}

/** Runs the command that `args` name. Returns false if they name none, and help was shown. */
export async function runProgram(args: string[], context: Context): Promise<boolean> {
  if (args[0] === "--version" || args[0] === "-V") {
    printLine(
      context,
      `estream ${packageVersion()} (${nativeCipher() ? "native" : "portable"} cipher)`,
    );
    return true;
  }
  const program = new Command("estream")
    .description(`estream: ${SUMMARY}, in MinIO's format`)
    .option("-V, --version", "print the version, and which cipher is in use")
    .helpOption("-h, --help", "print this help")
    .helpCommand("help [command]", "print a command's help")
    .enablePositionalOptions()
    .addHelpText("after", () => examplesText(EXAMPLES))
    .exitOverride()
    .configureOutput({
      writeOut: (text) => context.stdout.write(Buffer.from(text)),
      outputError: () => undefined,
    });
  const named = COMMANDS.find(({ name }) => name === args[0]);
  for (const spec of named ? [named] : COMMANDS) addCommand(program, spec, args, context);

  try {
    await program.parseAsync(args, { from: "user" });
    return true;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0 || error.code === "commander.help") return error.exitCode === 0;
    if (
      error.code === "commander.unknownOption" &&
      args.some((word) => /^(-p.|--passphrase=)/.test(word))
    ) {
      // The user may have typed a passphrase directly after -p. Commander's message would quote it,
      // so we use a message of our own.
      throw new EstreamError("usage", "an option is unknown, and -p takes no value", {
        hint: NO_TERMINAL_HINT,
      });
    }
    throw usageError(error, named?.name);
  }
}

/**
 * Returns the command-line arguments with their exact bytes. Node replaces bytes that are not valid
 * UTF-8, so on Linux we recover them from /proc/self/cmdline.
 */
export function exactArguments(): string[] {
  const given = process.argv.slice(2);
  if (process.platform !== "linux" || !given.some((word) => word.includes("\ufffd"))) return given;
  try {
    const exact = bytesToText(readFileSync("/proc/self/cmdline")).split("\0").slice(0, -1);
    return exact.length > given.length ? exact.slice(-given.length) : given;
  } catch {
    return given;
  }
}

/**
 * Returns the arguments with the command's name moved to the front. We allow options before the
 * name, but commander does not.
 */
export function commandFirst(args: string[]): string[] {
  const options = COMMANDS.flatMap((command) => command.options);
  for (let at = 0; at < args.length; at++) {
    const word = args[at];
    if (COMMANDS.some(({ name }) => name === word)) return [word, ...args.toSpliced(at, 1)];
    if (!word.startsWith("-") || word === "--") break;
    const flag = word.startsWith("--") ? word : `-${word.at(-1)}`;
    if (options.some((option) => flagNames(option).includes(flag) && valueName(option))) at++;
  }
  return args;
}
