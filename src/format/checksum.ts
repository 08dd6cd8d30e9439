import { type Hasher, sums } from "../sums/sums.js";
import { EMPTY } from "../text/bytes.js";

/** Indexed by the type's number in the format. */
export const CHECKSUM_NAMES = ["none", "xxh64", "xxh3"] as const;
export type ChecksumName = (typeof CHECKSUM_NAMES)[number];

/** Sums one stream after another. Hashers are reused: making one costs more than a small file. */
export class StreamChecksum {
  private readonly hashers: (Hasher | undefined)[] = [];
  private current: Hasher | undefined;

  start(type: number): void {
    const name = CHECKSUM_NAMES[type];
    if (name !== "none") this.hashers[type] ??= sums.hasher(name);
    this.current = this.hashers[type];
    this.current?.reset();
  }

  update(bytes: Buffer): void {
    this.current?.update(bytes);
  }

  /** Empty for the type that has no checksum. */
  digest(): Buffer {
    return this.current?.digest() ?? EMPTY;
  }
}
