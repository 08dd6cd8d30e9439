// Generates the man page, in roff, from the commands' specifications.
import { type CommandSpec, EXIT_MEANINGS, SUMMARY } from "./command.js";
import { COMMANDS } from "./commands/index.js";
import { optionsOf } from "./options.js";

const ENVIRONMENT = [
  ["ESTREAM_RECIPIENT", "The text of the public keys to use when there is no -r."],
  ["ESTREAM_IDENTITY", "The text of the private keys to use when there is no -i."],
  ["ESTREAM_PASSPHRASE", "The passphrase to use when there is no --passphrase-file."],
  ["ESTREAM_NATIVE", "0 forces the portable cipher."],
  ["ESTREAM_TIMEOUT", "For how many seconds a server may be silent. The default is 60."],
  [
    "ESTREAM_RETRY_TIME",
    "For how many seconds to keep trying with no progress. The default is 300.",
  ],
  ["AWS_ENDPOINT_URL", "The server for s3://, if it is not AWS."],
  ["AWS_PROFILE, AWS_REGION, AWS_ACCESS_KEY_ID, ...", "As for the aws command."],
  ["HTTPS_PROXY, HTTP_PROXY, NO_PROXY", "The proxy to use, and the hosts to reach without it."],
  ["NO_COLOR", "Any value turns colour off."],
];

function roff(text: string): string {
  const escaped = text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replaceAll("'", "\\(aq");
  return escaped.replaceAll("~", "\\(ti").replace(/^\./, "\\&.");
}

function item(term: string, text: string): string {
  return `.TP\n\\fB${roff(term)}\\fR\n${roff(text)}`;
}

function synopsis(command: CommandSpec): string {
  const operands = command.arguments.map(({ syntax }) => ` ${syntax}`).join("");
  return `\\fBestream ${command.name}\\fR [options]${roff(operands)}`;
}

function section(command: CommandSpec): string[] {
  return [
    `.SS ${command.name}`,
    roff(command.description),
    ...command.arguments.map(({ syntax, help, choices }) =>
      item(syntax, withChoices(help, choices)),
    ),
    ...optionsOf(command).map(({ flags, help, choices }) =>
      item(flags, withChoices(help, choices)),
    ),
    ...command.examples.map(
      ([purpose, line]) => `.PP\n.nf\n# ${roff(purpose)}\n${roff(line)}\n.fi`,
    ),
  ];
}

function withChoices(help: string, choices: readonly string[] | undefined): string {
  return choices ? `${help} (${choices.join(", ")})` : help;
}

export function manPage(version: string): string {
  return [
    `.TH ESTREAM 1 "" "estream ${version}" "User Commands"`,
    `.SH NAME\nestream \\- ${roff(SUMMARY)}`,
    `.SH SYNOPSIS\n${COMMANDS.map(synopsis).join("\n.br\n")}`,
    ".SH COMMANDS",
    ...COMMANDS.flatMap(section),
    ".SH ENVIRONMENT",
    ...ENVIRONMENT.map(([name, meaning]) => item(name, meaning)),
    ".SH EXIT STATUS",
    ...EXIT_MEANINGS.map(([status, meaning]) => item(String(status), meaning)),
    "",
  ].join("\n");
}
