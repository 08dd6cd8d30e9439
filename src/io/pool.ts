// Fresh memory costs more in page faults than encrypting it does, so batches travel in reused
// slabs. A slab has one owner at a time, who passes it on or releases it; one that is dropped is
// simply collected. Slabs never reach the library's callers.
import { ownCopy } from "../text/bytes.js";

/** The plaintext bytes in a full batch. */
export const BATCH_SIZE = 1 << 20;

/** Leaves room for a batch's tags or compression framing. */
export const SLAB_SIZE = BATCH_SIZE + 4096;

const MAX_IDLE_SLABS = 24;
let sharing = false;
let slabsByMemory = new WeakMap<ArrayBufferLike, Buffer>();
const idle: Buffer[] = [];

/**
 * Large allocations start 16 bytes into a page, and AMD processors copy to there from the page cache
 * at a quarter of their speed. This starts on a cache line in the middle of the page.
 */
export function allocateForIo(size: number, shared = false): Buffer {
  const skew = 2048 - 16;
  const memory = shared
    ? Buffer.from(new SharedArrayBuffer(skew + size))
    : Buffer.allocUnsafeSlow(skew + size);
  return memory.subarray(skew);
}

/** From now on, slabs are in memory that other threads can see. */
export function shareSlabs(): void {
  if (sharing) return;
  sharing = true;
  slabsByMemory = new WeakMap();
  idle.length = 0;
}

export function takeSlab(): Buffer {
  let slab = idle.pop();
  if (slab === undefined) {
    slab = allocateForIo(SLAB_SIZE, sharing);
    slabsByMemory.set(slab.buffer, slab);
  }
  return slab;
}

/** Gives back the slab behind `view`. Other memory is left alone. */
export function release(view: Buffer): void {
  const slab = slabsByMemory.get(view.buffer);
  if (slab !== undefined && idle.length < MAX_IDLE_SLABS) idle.push(slab);
}

/** Moves a batch into memory of its own, which is never written again. */
export function detach(batch: Buffer): Buffer {
  const copy = ownCopy(batch);
  release(batch);
  return copy;
}
