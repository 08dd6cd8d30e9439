import { type ErrorCode, EstreamError } from "../../errors.js";
import { jsonLine } from "../../text/messages.js";
import { type Context, failureRecord, printAtOnce } from "../command.js";
import { withKeyHint } from "../keys/key-flags.js";

/** The archives that have failed in a run over several. */
export class Failures {
  count = 0;
  private first: ErrorCode | undefined;

  /** Under --json, each gets a line that has `fields` too. */
  constructor(
    private readonly context: Context,
    private readonly json: boolean | undefined,
    private readonly fields?: object,
  ) {}

  add(archive: string, failure: EstreamError): void {
    const { context, fields } = this;
    const error = withKeyHint(failure, context);
    this.count++;
    this.first ??= error.code;
    if (this.json) printAtOnce(context, jsonLine({ archive, ...fields, ...failureRecord(error) }));
    context.reporter.error(error);
  }

  /** The run's status is that of the first failure. */
  requireNone(tally: string): void {
    if (this.first) throw new EstreamError(this.first, tally);
  }
}
