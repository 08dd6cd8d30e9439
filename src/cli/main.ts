// The entry point of the command line. It runs the command, prints any error, and sets the exit
// status.
import { closeSync } from "node:fs";
import { attempt, failureRecord, ioError, reword, systemCode } from "../errors.js";
import { Output } from "../io/output.js";
import { FdSink } from "../store/file/pipes.js";
import { withoutUrlSecrets } from "../store/location.js";
import { isTerminal } from "../system/terminal.js";
import { jsonLine, withoutKeys } from "../text/messages.js";
import { CLOSED_PIPE, type Context, EXIT_STATUS, printLine, withKeyHint } from "./command.js";
import { Reporter } from "./display/reporter.js";
import { keyTextInArgumentError } from "./keys/key-files.js";
import { commandFirst, exactArguments, runProgram } from "./program.js";
import { handleSignals } from "./signals.js";

async function fail(thrown: unknown, args: string[], context: Context): Promise<number> {
  if (systemCode(thrown) === "EPIPE") return CLOSED_PIPE;
  const failure = withKeyHint(ioError("unexpected failure", thrown), context);
  const error = reword(failure, withoutKeys(withoutUrlSecrets(failure.message, args)));

  if (args.includes("--json"))
    printLine(context, jsonLine({ ...context.failureFields, ...failureRecord(error) }));
  await context.stdout.settle();
  context.reporter.error(error);
  return EXIT_STATUS[error.code];
}

/**
 * Stops Node from resetting the terminal at exit. Node restores the settings that each terminal
 * among its standard streams had at startup, which could turn echo back on while the next program
 * in a pipeline prompts for a password. Node skips closed descriptors, so we close them first.
 */
function leaveTerminalAlone(): void {
  const terminals = process.platform === "win32" ? [] : [0, 1, 2].filter(isTerminal);
  if (terminals.length > 0)
    process.on("exit", () => terminals.forEach((fd) => attempt(() => closeSync(fd))));
}

async function main(): Promise<number> {
  handleSignals();
  const args = commandFirst(exactArguments());
  const stdout = new Output(new FdSink(1, "stdout"));
  const context: Context = { reporter: new Reporter(args), stdout, guarded: [] };
  try {
    // We refuse a private key among the arguments before parsing them, because another error
    // message might quote the argument and leak the key into a log.
    const keyAt = args.findIndex((word) => /-----BEGIN .*PRIVATE KEY/.test(word));
    const isIdentity = ["-i", "--identity"].includes(args[keyAt - 1]);
    if (keyAt >= 0) throw keyTextInArgumentError(isIdentity ? "ESTREAM_IDENTITY" : undefined);
    const ran = await runProgram(args, context).finally(() => context.reporter.progress.stop());
    await stdout.flush();
    return ran ? 0 : EXIT_STATUS.usage;
  } catch (error) {
    return fail(error, args, context);
  }
}

// If Node runs out of work and exits before main has finished, the status must not be 0.
process.exitCode = EXIT_STATUS.io;
void main().then((status) => {
  process.exitCode = status;
  leaveTerminalAlone();
});
