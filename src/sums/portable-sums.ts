import { createCRC32, createXXHash3, createXXHash64, type IHasher } from "hash-wasm";
import type { Hasher, Sums } from "./sums.js";
import { CASTAGNOLI } from "./table-crc.js";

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

export async function portableSums(): Promise<Sums> {
  const [xxh64, xxh3, crc] = await Promise.all([
    createXXHash64(),
    createXXHash3(),
    createCRC32(CASTAGNOLI),
  ]);
  return {
    hasher: (kind) => sharing({ xxh64, xxh3 }[kind]),
    hash: (kind, bytes) => Buffer.from({ xxh64, xxh3 }[kind].init().update(bytes).digest("binary")),
    crc32c: (bytes) => parseInt(crc.init().update(bytes).digest(), 16),
  };
}
