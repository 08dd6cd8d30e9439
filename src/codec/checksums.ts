// The checksums: xxHash for streams, and CRC-32C for compressed chunks. Both run as native code where
// that loads. Elsewhere, as in an application's bundle, xxHash runs as WebAssembly and the CRC as JavaScript.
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
  /** As a hasher, in one call. */
  hash(kind: "xxh64" | "xxh3", bytes: Buffer): Buffer;
}

function addonClass(kind: "xxh64" | "xxh3"): typeof xxhash.XXHash64 | typeof xxhash.XXHash3 {
  return (loadXxhashAddon() as typeof xxhash)[kind === "xxh64" ? "XXHash64" : "XXHash3"];
}

export let sums: Sums = {
  hasher: (kind) => new (addonClass(kind))(Buffer.alloc(8)),
  hash: (kind, bytes) => addonClass(kind).hash(bytes),
};

export function crc32c(bytes: Buffer): number {
  return (nativeKernel()?.crc32c ?? tableCrc32c)(bytes);
}

/** 48 bits that tell whether bytes have changed since they were last read. */
export function quickDigest(bytes: Buffer): number {
  return sums.hash("xxh3", bytes).readUIntLE(0, 6);
}

/** An instance can be made only asynchronously, so hashers share one and keep their own state. */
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

/** Whether the native package loads on this thread. If not, a worker cannot use `sums`, as it cannot await. */
export const hasNativeSums = lazy(() => attempt(loadXxhashAddon) !== undefined);

/** Await this before the first use of `sums`. There is nothing to wait for if the native package loads. */
export const prepareSums = lazy(() => (hasNativeSums() ? undefined : switchToPortable()));

const CASTAGNOLI = 0x82f63b78;

/** Four tables: what a byte adds to the sum when none, one, two or three bytes follow it. */
const tables = lazy((): Int32Array => {
  const table = new Int32Array(1024);
  for (let index = 0; index < table.length; index++) {
    let sum = index < 256 ? index : table[index - 256];
    for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (sum & 1 ? CASTAGNOLI : 0);
    table[index] = sum;
  }
  return table;
});

/** CRC-32C in plain JavaScript, for machines where the kernel has none. */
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

/** An XXH64 whose state is plain bytes, which another thread can go on from. It needs the kernel. */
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
