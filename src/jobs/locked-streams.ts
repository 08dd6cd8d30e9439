import { type Keyring, noKeyError } from "../archive/read/keyring.js";
import type { StreamInfo } from "../archive/read/stream-info.js";
import { reword } from "../errors.js";
import { count } from "../text/count.js";
import { quote } from "../text/escape.js";

const CLUSTER_INFO = "cluster.info";

/** The streams that a job's keys leave locked. */
export class LockedStreams {
  count = 0;
  private first: Pick<StreamInfo, "name" | "recipients"> | undefined;

  constructor(
    private readonly keyring: Keyring,
    private readonly allowed: boolean | undefined,
  ) {}

  add({ name, recipients }: StreamInfo): void {
    this.count++;
    // Only MinIO can open a dump's cluster.info, so the error names another stream if it can.
    if (!this.first || this.first.name === CLUSTER_INFO) this.first = { name, recipients };
  }

  /** Throws `no-key` if any stream was locked, unless that was allowed. */
  requireNone(outcome = ""): void {
    if (!this.first || this.allowed) return;
    const { name, recipients } = this.first;
    const error = noKeyError(quote(name), recipients);
    const others = this.count > 1 ? `, nor ${count(this.count - 1, "other stream")}` : "";
    const dumpHint =
      name === CLUSTER_INFO && this.keyring.given
        ? "in a MinIO dump, cluster.info is for MinIO's own key; --skip-locked passes over it"
        : undefined;
    throw reword(error, error.message + others + outcome, { hint: error.hint ?? dumpHint });
  }
}
