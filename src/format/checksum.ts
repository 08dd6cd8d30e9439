import { SharedXxh64 } from "../sums/shared-xxh64.js";
import { type Hasher, sums } from "../sums/sums.js";
import { EMPTY } from "../text/bytes.js";

/** Indexed by the type's number in the format. */
export const CHECKSUM_NAMES = ["none", "xxh64", "xxh3"] as const;
export type ChecksumName = (typeof CHECKSUM_NAMES)[number];

/** Sums one stream after another. Hashers are reused: making one costs more than a small file. */
export class StreamChecksum {
  private readonly hashers: (Hasher | undefined)[] = [];
  private current: Hasher | undefined;
  /** Whether other threads could take turns at the current stream's sum. */
  canShare = false;

  start(type: number): void {
    const name = CHECKSUM_NAMES[type];
    if (name !== "none") this.hashers[type] ??= sums.hasher(name);
    this.current = this.hashers[type];
    this.current?.reset();
    this.canShare = name !== "xxh3";
  }

  /** Before the first `update`: gives the sum's state, for others to add to. Empty if there is no sum. */
  share(): Buffer {
    return this.current ? (this.current = new SharedXxh64()).state : EMPTY;
  }

  update(bytes: Buffer): void {
    this.current?.update(bytes);
  }

  /** Empty for the type that has no checksum. */
  digest(): Buffer {
    return this.current?.digest() ?? EMPTY;
  }
}
