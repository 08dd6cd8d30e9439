// The `completion` command, which generates bash, zsh and fish completion scripts from the
// commands' specifications.
import { type CommandSpec, type OptionSpec, printLine } from "../command.js";
import { flagNames, optionsOf, valueName } from "../options.js";

/**
 * Returns the specification of the `completion` command. The list of commands is passed as a
 * function, because that list includes this command and so does not exist yet.
 */
export function completionFor(commands: () => CommandSpec[]): CommandSpec {
  return {
    name: "completion",
    summary: "print a shell's completion script",
    description: "Print the script that makes a shell complete estream's commands and options.",
    arguments: [{ syntax: "<shell>", help: "the shell", choices: Object.keys(COMPLETION_SCRIPTS) }],
    options: [],
    examples: [
      ["in ~/.bashrc", 'eval "$(estream completion bash)"'],
      ["in ~/.zshrc, after compinit", "source <(estream completion zsh)"],
      ["in ~/.config/fish/config.fish", "estream completion fish | source"],
    ],
    run: ([shell], _options, context) => {
      printLine(context, COMPLETION_SCRIPTS[shell as keyof typeof COMPLETION_SCRIPTS](commands()));
    },
  };
}

function quoted(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

/** Returns whether the option takes a file or folder as its value. */
function takesPath(option: OptionSpec): boolean {
  return ["file", "dir"].includes(valueName(option) ?? "");
}

function wordsFor(command: CommandSpec): readonly string[] {
  return command.arguments.flatMap((argument) => argument.choices ?? []);
}

function bash(commands: CommandSpec[]): string {
  const cases = commands.flatMap((command) => [
    ...optionsOf(command)
      .filter((option) => valueName(option))
      .map((option) => {
        const after = flagNames(option).map((flag) => `${command.name}:${flag}`);
        return `    ${after.join("|")}) words=${quoted(option.choices?.join(" ") ?? "")} ;;`;
      }),
    `    ${command.name}:*) [[ $current == -* ]] && words=${quoted(optionsOf(command).flatMap(flagNames).join(" "))} || words=${quoted(wordsFor(command).join(" "))} ;;`,
  ]);
  return `_estream() {
  local current=\${COMP_WORDS[COMP_CWORD]} words=
  if ((COMP_CWORD == 1)); then
    words=${quoted(`${commands.map(({ name }) => name).join(" ")} --help --version`)}
  else
    case \${COMP_WORDS[1]}:\${COMP_WORDS[COMP_CWORD - 1]} in
${cases.join("\n")}
    esac
  fi
  COMPREPLY=($(compgen -W "$words" -- "$current"))
}
complete -o default -F _estream estream`;
}

function zshSpecs(option: OptionSpec): string[] {
  const value = valueName(option);
  const action = option.choices
    ? `(${option.choices.join(" ")})`
    : takesPath(option)
      ? "_files"
      : " ";
  const help = option.help.replace(/[[\]:\\]/g, "\\$&");
  return flagNames(option).map((flag) =>
    quoted(`${option.repeatable ? "*" : ""}${flag}[${help}]${value ? `:${value}:${action}` : ""}`),
  );
}

function zsh(commands: CommandSpec[]): string {
  const cases = commands.map((command) => {
    const words = wordsFor(command);
    const operands = words.length > 0 ? `1:word:(${words.join(" ")})` : "*:file:_files";
    const specs = [...optionsOf(command).flatMap(zshSpecs), quoted(operands)];
    return `    ${command.name}) _arguments -s \\\n      ${specs.join(" \\\n      ")} ;;`;
  });
  return `#compdef estream
_estream() {
  if ((CURRENT == 2)); then
    local -a names=(${commands.map(({ name, summary }) => quoted(`${name}:${summary}`)).join(" ")})
    _describe command names
    return
  fi
  shift words
  ((CURRENT--))
  case $words[1] in
${cases.join("\n")}
  esac
}
if [[ $funcstack[1] == _estream ]]; then _estream "$@"; else compdef _estream estream; fi`;
}

function fishOption(option: OptionSpec): string {
  const names = flagNames(option).map((flag) =>
    flag.replace(/^--/, "-l ").replace(/^-(.)$/, "-s $1"),
  );
  const choices = option.choices ? ` -a ${quoted(option.choices.join(" "))}` : "";
  const value = !valueName(option) ? "" : takesPath(option) ? " -r" : ` -x${choices}`;
  return `${names.join(" ")}${value} -d ${quoted(option.help)}`;
}

function fish(commands: CommandSpec[]): string {
  const lines = commands.flatMap((command) => {
    const inside = `complete -c estream -n '__fish_seen_subcommand_from ${command.name}'`;
    const words = wordsFor(command);
    return [
      `complete -c estream -n __fish_use_subcommand -f -a ${command.name} -d ${quoted(command.summary)}`,
      ...optionsOf(command).map((option) => `${inside} ${fishOption(option)}`),
      ...(words.length > 0 ? [`${inside} -f -a ${quoted(words.join(" "))}`] : []),
    ];
  });
  return lines.join("\n");
}

const COMPLETION_SCRIPTS = { bash, zsh, fish };
