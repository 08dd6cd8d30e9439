import { type Context, printLine } from "../command.js";

/** For a result in the middle of a run: it keeps its place among messages, and outlasts a signal. */
export function printAtOnce(context: Context, line: string): void {
  context.reporter.progress.clear();
  printLine(context, line);
  void context.stdout.settle();
}
