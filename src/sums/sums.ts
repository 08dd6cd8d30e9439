// The checksums come from native packages. An application's bundle cannot hold those, so there
// xxHash runs as WebAssembly and the CRC as JavaScript.
import type * as crc from "@node-rs/crc32";
import type { IHasher } from "hash-wasm";
import type * as xxhash from "xxhash-addon";
import { EstreamError } from "../errors.js";
import { lazy, lazyRequire, resolveModule } from "../lazy.js";
import { tableCrc32c } from "./table-crc.js";

export interface Hasher {
  reset(): void;
  update(bytes: Buffer): void;
  digest(): Buffer;
}

interface Sums {
  hasher(kind: "xxh64" | "xxh3"): Hasher;
  /** As a hasher, in one call. */
  hash(kind: "xxh64" | "xxh3", bytes: Buffer): Buffer;
  crc32c(bytes: Buffer): number;
}

const loadXxhash = lazy(() => {
  try {
    return lazyRequire<typeof xxhash>("xxhash-addon")();
  } catch (cause) {
    const system = `${process.platform} on ${process.arch}`;
    throw new EstreamError("io", `the package xxhash-addon has no binary that loads on ${system}`, {
      hint: "install estream again, with a C compiler present and install scripts allowed",
      cause,
    });
  }
});

const loadCrc = lazy((): Sums["crc32c"] => {
  try {
    return lazyRequire<typeof crc>("@node-rs/crc32")().crc32c;
  } catch {
    // Its Windows binary needs the Visual C++ runtime, which Windows does not come with.
    return tableCrc32c;
  }
});

export let sums: Sums = {
  hasher: (kind) => new (loadXxhash()[kind === "xxh64" ? "XXHash64" : "XXHash3"])(Buffer.alloc(8)),
  hash: (kind, bytes) => loadXxhash()[kind === "xxh64" ? "XXHash64" : "XXHash3"].hash(bytes),
  crc32c: (bytes) => loadCrc()(bytes),
};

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
    crc32c: tableCrc32c,
  };
}

/** Await this before the first use of `sums`. An installed estream has nothing to wait for. */
export const prepareSums = lazy(() =>
  resolveModule("#estream-worker") === undefined ? switchToPortable() : undefined,
);
