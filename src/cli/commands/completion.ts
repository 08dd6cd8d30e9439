import { type CommandSpec, printLine } from "../command.js";
import { COMPLETION_SCRIPTS } from "../manual/shell-completion.js";

/** `commands` is a function because the list includes this command. */
export function completionFor(commands: () => CommandSpec[]): CommandSpec {
  return {
    name: "completion",
    summary: "print a shell's completion script",
    description: "Print the script that makes a shell complete estream's commands and options.",
    arguments: [{ syntax: "<shell>", help: "the shell", choices: Object.keys(COMPLETION_SCRIPTS) }],
    options: [],
    examples: [
      ["in ~/.bashrc", "source <(estream completion bash)"],
      ["in ~/.zshrc, after compinit", "source <(estream completion zsh)"],
      ["in ~/.config/fish/config.fish", "estream completion fish | source"],
    ],
    run: ([shell], _options, context) => {
      printLine(context, COMPLETION_SCRIPTS[shell as keyof typeof COMPLETION_SCRIPTS](commands()));
    },
  };
}
