// A shell command's output as a source, which throws at its end if the command failed.
import { EstreamError } from "../../errors.js";
import { IterableSource } from "../../io/iterable-source.js";
import type { ClosableSource } from "../../io/source.js";
import { ShellCommand } from "../../system/process/shell-command.js";

/** Shell syntax in which a `|` is not a pipe, or not one that feeds the command's output. */
const SH_NOT_A_PIPE = [
  /\\./,
  /'[^']*'/,
  /"(?:\\.|[^"\\])*"/,
  /`[^`]*`/,
  /\$\((?:[^()]|\([^()]*\))*\)/,
  /\$\{[^}]*\}/,
  /(?<![^\s;&|(])#[^\n]*/,
  // The text of a here-document.
  /(?<=<<-?\s*['"]?(\w+)\b[^\n]*)\n.*?^\t*\1$/,
  // The patterns of a case statement.
  /(?:\bcase\s+\S+\s+in\s|;;)(?!\s*esac\b)[^)]*\)/,
  /[|>]\|/,
];
const CMD_NOT_A_PIPE = [/\^./, /"[^"]*"/, /\|\|/];

/** Whether the shell would hide the failure of a program in `command` that feeds another. */
export function hasUncheckedPipeline(command: string): boolean {
  if (/\bset\s[^;\n]*\bpipefail\b/.test(command)) return false;
  const patterns = process.platform === "win32" ? CMD_NOT_A_PIPE : SH_NOT_A_PIPE;
  const notAPipe = new RegExp(patterns.map(({ source }) => source).join("|"), "gms");
  return command.replace(notAPipe, "").includes("|");
}

async function* checkedOutput(running: ShellCommand, label: string): AsyncGenerator<Buffer> {
  yield* running.output();
  const { failure } = running;
  if (failure) throw new EstreamError("io", `the command for ${label} ${failure.reason}`);
}

export function runCommand(command: string, label: string, showsErrors: boolean): ClosableSource {
  const running = new ShellCommand(command, { showsErrors });
  const source = new IterableSource(checkedOutput(running, label), `the output for ${label}`);
  // Node drops the output of a child that exits before anyone has begun to read it.
  void source.wait();
  return {
    read: (target, start, length) => source.read(target, start, length),
    wait: () => source.wait(),
    close: () => {
      source.close();
      running.close();
    },
  };
}
