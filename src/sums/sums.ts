// The checksums come from native packages. An application's bundle cannot hold those, so there the
// same sums run as WebAssembly.
import type * as crc from "@node-rs/crc32";
import type * as xxhash from "xxhash-addon";
import { EstreamError } from "../errors.js";
import { lazy, lazyRequire, resolveModule } from "../lazy.js";
import { tableCrc32c } from "./table-crc.js";

export interface Hasher {
  reset(): void;
  update(bytes: Buffer): void;
  digest(): Buffer;
}

export interface Sums {
  hasher(kind: "xxh64" | "xxh3"): Hasher;
  /** As a hasher, in one call. */
  hash(kind: "xxh64" | "xxh3", bytes: Buffer): Buffer;
  crc32c(bytes: Buffer): number;
}

function binaryPackage<T>(name: string): () => T {
  const load = lazyRequire<T>(name);
  return () => {
    try {
      return load();
    } catch (cause) {
      const system = `${process.platform} on ${process.arch}`;
      throw new EstreamError("io", `the package ${name} has no binary that loads on ${system}`, {
        hint: "install estream again, with a C compiler present and install scripts allowed",
        cause,
      });
    }
  };
}

const loadXxhash = binaryPackage<typeof xxhash>("xxhash-addon");
const loadCrc = lazy((): Sums["crc32c"] => {
  try {
    return lazyRequire<typeof crc>("@node-rs/crc32")().crc32c;
  } catch {
    // Its Windows binary needs the Visual C++ runtime, which Windows does not come with.
    return tableCrc32c;
  }
});

const native: Sums = {
  hasher: (kind) => new (loadXxhash()[kind === "xxh64" ? "XXHash64" : "XXHash3"])(Buffer.alloc(8)),
  hash: (kind, bytes) => loadXxhash()[kind === "xxh64" ? "XXHash64" : "XXHash3"].hash(bytes),
  crc32c: (bytes) => loadCrc()(bytes),
};

export let sums = native;

/** Await this before the first use of `sums`. An installed estream has nothing to wait for. */
export const prepareSums = lazy((): Promise<void> | undefined => {
  if (resolveModule("#estream-worker") !== undefined) return undefined;
  return import("./portable-sums.js").then(async ({ portableSums }) => {
    sums = await portableSums();
  });
});
