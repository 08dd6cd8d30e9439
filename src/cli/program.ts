import { Argument, Command, CommanderError, Option } from "commander";
import { nativeCipher } from "../crypto/native-cipher.js";
import { EstreamError } from "../errors.js";
import { lazyRequire } from "../lazy.js";
import { type CommandSpec, type Context, type OptionSpec, printLine } from "./command.js";
import { COMMANDS } from "./commands/index.js";
import { NO_TERMINAL_HINT } from "./options/passphrase.js";
import { optionsOf } from "./options/shared.js";
import { EXAMPLES, SUMMARY } from "./overview.js";

const loadManifest = lazyRequire<{ version: string }>("../package.json");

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

function addCommand(program: Command, spec: CommandSpec, context: Context): void {
  const command = program.command(spec.name).summary(spec.summary).description(spec.description);
  for (const { syntax, help, choices } of spec.arguments) {
    const argument = new Argument(syntax, help);
    command.addArgument(choices ? argument.choices(choices) : argument);
  }
  for (const option of optionsOf(spec)) command.addOption(toOption(option));
  command.addHelpText("after", () => examplesText(spec.examples));
  command.action(async () => {
    await context.reporter.configure(command.opts());
    await spec.run(command.args, command.opts<never>(), context);
  });
}

/** Commander's "error: what\n(Did you mean x?)", as our message and hint. */
function usageError({ message }: CommanderError, command: string | undefined): EstreamError {
  const [, what, suggestion] =
    /^(?:error: )?(.*?)(?:\n\(D(id you mean .*)\))?$/s.exec(message) ?? [];
  const help = `see estream ${command ? `${command} ` : ""}--help`;
  return new EstreamError("usage", what, { hint: suggestion ? `d${suggestion}` : help });
}

/** Runs the command that `words` name. Returns false if they name none, and help was shown. */
export async function runProgram(words: string[], context: Context): Promise<boolean> {
  if (words[0] === "--version" || words[0] === "-V") {
    printLine(
      context,
      `estream ${loadManifest().version} (${nativeCipher() ? "native" : "portable"} cipher)`,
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
  const named = COMMANDS.find(({ name }) => name === words[0]);
  for (const spec of named ? [named] : COMMANDS) addCommand(program, spec, context);

  try {
    await program.parseAsync(words, { from: "user" });
    return true;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0 || error.code === "commander.help") return error.exitCode === 0;
    if (
      error.code === "commander.unknownOption" &&
      words.some((word) => /^(-p.|--passphrase=)/.test(word))
    ) {
      // Commander's message would repeat the word.
      throw new EstreamError("usage", "an option is unknown, and -p takes no value", {
        hint: NO_TERMINAL_HINT,
      });
    }
    throw usageError(error, named?.name);
  }
}
