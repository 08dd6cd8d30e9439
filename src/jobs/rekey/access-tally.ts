// Counts, for each recipient, the archives that it opens before and after a rekey.
import { recipientName } from "../../archive/read/keyring.js";
import type { RekeyReport } from "../../archive/rekey/report.js";
import { ownersName, ownersNameIn, shortenedName } from "../../keys/key-names.js";
import type { Wrap, Wrapper } from "../../keys/kinds/wrapper.js";
import { count, groupDigits } from "../../text/messages.js";

interface Access {
  label: string;
  before: number;
  after: number;
  /**
   * `gains` counts the archives in which the recipient gains a data key, and `loses` counts the
   * archives in which it loses one.
   */
  gains: number;
  loses: number;
}

function labelOf(recipient: Wrap | Wrapper): string {
  const name =
    "wrapped" in recipient
      ? ownersNameIn(recipient)
      : recipient.publicKey && ownersName(recipient.publicKey);
  const short = recipientName(recipient.fingerprint);
  if (!name) return short;
  return `${short} (${shortenedName(name)})`;
}

export class AccessTally {
  private readonly byFingerprint = new Map<string, Access>();

  add({ recipients, before, kept, added, losing }: RekeyReport): void {
    for (const [name, recipient] of recipients) {
      const access = this.byFingerprint.get(name) ?? {
        label: labelOf(recipient),
        ...{ before: 0, after: 0, gains: 0, loses: 0 },
      };
      this.byFingerprint.set(name, access);
      if (before.has(name)) access.before++;
      if (kept.has(name) || added.has(name)) access.after++;
      if (added.has(name)) access.gains++;
      if (before.has(name) && losing.has(name)) access.loses++;
    }
  }

  /** Returns one line for each recipient. */
  lines(): string[] {
    return Array.from(this.byFingerprint.values(), ({ label, before, after, gains, loses }) => {
      const line = `${label} opens ${count(before, "archive")} before, and ${groupDigits(after)} after`;
      // The two totals can hide changes: a recipient may gain one archive and lose another, or lose
      // only some of an archive's data keys. In those cases we also print the gains and losses.
      const totalsTellAll = gains + loses === Math.abs(after - before);
      return totalsTellAll
        ? line
        : `${line}; it gains access in ${groupDigits(gains)}, and loses access in ${groupDigits(loses)}`;
    });
  }
}
