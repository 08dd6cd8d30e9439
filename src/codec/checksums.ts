// Computes the checksums: xxHash for streams, and CRC-32C for compressed chunks. Both use native
// code if it loads. If it does not, as in an application's bundle, xxHash runs as WebAssembly and
// the CRC as JavaScript.
import type { IHasher } from "hash-wasm";
import type * as xxhash from "xxhash-addon";
import { attempt } from "../errors.js";
import { nativeKernel } from "../kernel.js";
import { loadXxhashAddon } from "../package-files.js";
import { lazy } from "../runtime.js";
import { EMPTY } from "../text/bytes.js";

interface Hasher {
  reset(): void;
  update(bytes: Buffer): void;
  digest(): Buffer;
}

interface Sums {
  hasher(kind: "xxh64" | "xxh3"): Hasher;
  /** Returns the hash of `bytes` in one call, with the same result as a hasher. */
  hash(kind: "xxh64" | "xxh3", bytes: Buffer): Buffer;
}

function addonClass(kind: "xxh64" | "xxh3"): typeof xxhash.XXHash64 | typeof xxhash.XXHash3 {
  return (loadXxhashAddon() as typeof xxhash)[kind === "xxh64" ? "XXHash64" : "XXHash3"];
}

/** The xxHash implementation in use. `prepareSums` replaces it if the native package is missing. */
export let sums: Sums = {
  hasher: (kind) => new (addonClass(kind))(Buffer.alloc(8)),
  hash: (kind, bytes) => addonClass(kind).hash(bytes),
};

export function crc32c(bytes: Buffer): number {
  return (nativeKernel()?.crc32c ?? tableCrc32c)(bytes);
}

/**
 * Returns a 48-bit hash of `bytes`, which is used to notice that a file changed between two reads.
 * It is not cryptographic.
 */
export function quickDigest(bytes: Buffer): number {
  return sums.hash("xxh3", bytes).readUIntLE(0, 6);
}

/**
 * Returns a hasher that shares one WebAssembly instance with other hashers, because creating an
 * instance is asynchronous. Each hasher loads its own saved state into the instance before each
 * use.
 */
function sharing(instance: IHasher): Hasher {
  const initial = instance.init().save();
  let state = initial;
  return {
    reset: () => void (state = initial),
    update: (bytes) => void (state = instance.load(state).update(bytes).save()),
    digest: () => Buffer.from(instance.load(state).digest("binary")),
  };
}

async function switchToPortable(): Promise<void> {
  const { createXXHash3, createXXHash64 } = await import("hash-wasm");
  const [xxh64, xxh3] = await Promise.all([createXXHash64(), createXXHash3()]);
  sums = {
    hasher: (kind) => sharing({ xxh64, xxh3 }[kind]),
    hash: (kind, bytes) => Buffer.from({ xxh64, xxh3 }[kind].init().update(bytes).digest("binary")),
  };
}

/**
 * Returns whether the native xxHash package loads on this thread. If it does not, a worker thread
 * cannot use `sums`, because a worker's tasks are synchronous and cannot await `prepareSums`.
 */
export const hasNativeSums = lazy(() => attempt(loadXxhashAddon) !== undefined);

/**
 * Loads the WebAssembly xxHash if the native package is missing. Await this before the first use of
 * `sums`.
 */
export const prepareSums = lazy(() => (hasNativeSums() ? undefined : switchToPortable()));

const CASTAGNOLI = 0x82f63b78;

/**
 * Returns four lookup tables of 256 entries, so that the CRC can take four bytes at a step. Table n
 * holds a byte's effect on the CRC when n more bytes follow it.
 */
const tables = lazy((): Int32Array => {
  const table = new Int32Array(1024);
  for (let index = 0; index < table.length; index++) {
    let sum = index < 256 ? index : table[index - 256];
    for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (sum & 1 ? CASTAGNOLI : 0);
    table[index] = sum;
  }
  return table;
});

/**
 * Computes CRC-32C in plain JavaScript, for machines on which our native code does not offer it.
 */
export function tableCrc32c(bytes: Buffer): number {
  const table = tables();
  let [sum, at] = [-1, 0];
  for (; at + 4 <= bytes.length; at += 4) {
    sum ^= bytes.readInt32LE(at);
    sum =
      table[768 + (sum & 255)] ^
      table[512 + ((sum >>> 8) & 255)] ^
      table[256 + ((sum >>> 16) & 255)] ^
      table[sum >>> 24];
  }
  for (; at < bytes.length; at++) sum = (sum >>> 8) ^ table[(sum ^ bytes[at]) & 255];
  return ~sum >>> 0;
}

export const XXH64_STATE_SIZE = 72;

/**
 * An XXH64 hasher that keeps its state in a Buffer, so that another thread can continue the same
 * hash. It works only if our native code (the kernel) is loaded.
 */
export class SharedXxh64 implements Hasher {
  constructor(readonly state: Buffer = Buffer.alloc(XXH64_STATE_SIZE)) {}

  reset(): void {
    this.state.fill(0);
  }

  update(bytes: Buffer): void {
    nativeKernel()!.xxh64!(this.state, bytes);
  }

  digest(): Buffer {
    const digest = Buffer.allocUnsafe(8);
    digest.writeBigUInt64BE(nativeKernel()!.xxh64!(this.state, EMPTY));
    return digest;
  }
}

/** The names of the checksum types. A name's index is the type's number in the format. */
export const CHECKSUM_NAMES = ["none", "xxh64", "xxh3"] as const;
export type ChecksumName = (typeof CHECKSUM_NAMES)[number];

/**
 * Computes the checksums of streams, one stream after another. It reuses its hashers, because
 * creating a hasher takes longer than hashing a small file.
 */
export class StreamChecksum {
  private readonly hashers: (Hasher | undefined)[] = [];
  private current: Hasher | undefined;
  /** Whether the current stream's checksum type allows `share`. XXH3 does not. */
  canShare = false;

  /** Begins a new stream. `type` is an index into `CHECKSUM_NAMES`. */
  start(type: number): void {
    const name = CHECKSUM_NAMES[type];
    if (name !== "none") this.hashers[type] ??= sums.hasher(name);
    this.current = this.hashers[type];
    this.current?.reset();
    this.canShare = name !== "xxh3";
  }

  /**
   * Returns the checksum's state as bytes that other threads can update, or an empty Buffer if the
   * stream has no checksum. Call this before the stream's first `update`.
   */
  share(): Buffer {
    return this.current ? (this.current = new SharedXxh64()).state : EMPTY;
  }

  update(bytes: Buffer): void {
    this.current?.update(bytes);
  }

  /** Returns the stream's checksum, or an empty Buffer if the checksum type is "none". */
  digest(): Buffer {
    return this.current?.digest() ?? EMPTY;
  }
}
