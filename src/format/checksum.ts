import type * as xxhash from "xxhash-addon";
import { lazyRequire } from "../lazy.js";
import { EMPTY } from "../text/bytes.js";

/** Indexed by the type's number in the format. */
export const CHECKSUM_NAMES = ["none", "xxh64", "xxh3"] as const;
export type ChecksumName = (typeof CHECKSUM_NAMES)[number];

const loadXxhash = lazyRequire<typeof xxhash>("xxhash-addon");
const ZERO_SEED = Buffer.alloc(8);

/** Sums one stream after another. Hashers are reused: making one costs more than a small file. */
export class StreamChecksum {
  private readonly hashers: (xxhash.XXHash | undefined)[] = [];
  private current: xxhash.XXHash | undefined;

  start(type: number): void {
    if (CHECKSUM_NAMES[type] !== "none" && this.hashers[type] === undefined) {
      const { XXHash64, XXHash3 } = loadXxhash();
      this.hashers[type] = new (CHECKSUM_NAMES[type] === "xxh64" ? XXHash64 : XXHash3)(ZERO_SEED);
    }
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
