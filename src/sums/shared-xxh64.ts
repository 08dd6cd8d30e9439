import { nativeKernel } from "../native.js";
import { EMPTY } from "../text/bytes.js";
import type { Hasher } from "./sums.js";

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
