// Fresh memory costs more in page faults than encrypting it does, so batches travel in reused
// buffers. A buffer has one owner at a time, who passes it on or releases it; one that is dropped is
// simply collected. Buffers never reach the library's callers.
import { lazy } from "../runtime.js";
import { ownCopy } from "../text/bytes.js";

/** The plaintext bytes in a full batch. */
export const BATCH_SIZE = 1 << 20;

/** Leaves room for a batch's tags or compression framing. */
export const BUFFER_SIZE = BATCH_SIZE + 4096;

/**
 * Large allocations start 16 bytes into a page, and AMD processors copy to there from the page cache
 * at a quarter of their speed. This moves on to a cache line in the middle of the page.
 */
const SKEW = 2048 - 16;
const MAX_IDLE_BUFFERS = 24;
/** Enough to keep every worker busy. Those that are never used cost no memory. */
const SHARED_BUFFERS = 48;

let buffersByMemory = new WeakMap<ArrayBufferLike, Buffer>();
const idle: Buffer[] = [];

let arena: SharedArrayBuffer | undefined;
const idleShared: Buffer[] = [];
/** The offsets in the arena that are free. A buffer that a failed job dropped returns when collected. */
const vacant: number[] = [];
const dropped = new FinalizationRegistry<number>((offset) => vacant.push(offset));

export function allocateForIo(size: number): Buffer {
  return Buffer.allocUnsafeSlow(SKEW + size).subarray(SKEW);
}

/**
 * From now on buffers are cut from this memory, which other threads can see, while it lasts. It has a
 * fixed size because the collector does not count shared memory, and would let it pile up.
 */
export function shareBuffers(): SharedArrayBuffer {
  if (arena) return arena;
  arena = new SharedArrayBuffer(SKEW + SHARED_BUFFERS * BUFFER_SIZE);
  for (let index = 0; index < SHARED_BUFFERS; index++) vacant.push(SKEW + index * BUFFER_SIZE);
  buffersByMemory = new WeakMap();
  idle.length = 0;
  return arena;
}

export function isShared(view: Buffer): boolean {
  return view.buffer instanceof SharedArrayBuffer && buffersByMemory.has(view.buffer);
}

function known(buffer: Buffer): Buffer {
  buffersByMemory.set(buffer.buffer, buffer);
  return buffer;
}

function newSharedBuffer(): Buffer | undefined {
  const offset = vacant.pop();
  if (offset === undefined) return undefined;
  // Each buffer gets its own handle on the arena. `view.buffer` then says which buffer a view is of,
  // and the handle is collected only when the last such view is.
  const handle = structuredClone(arena!);
  dropped.register(handle, offset);
  return known(Buffer.from(handle, offset, BUFFER_SIZE));
}

export function takeBuffer(): Buffer {
  return idleShared.pop() ?? newSharedBuffer() ?? idle.pop() ?? known(allocateForIo(BUFFER_SIZE));
}

/** Gives back the buffer behind `view`. Other memory is left alone. */
export function release(view: Buffer): void {
  const buffer = buffersByMemory.get(view.buffer);
  if (buffer === undefined) return;
  if (isShared(buffer)) idleShared.push(buffer);
  else if (idle.length < MAX_IDLE_BUFFERS) idle.push(buffer);
}

/** Moves a batch into memory of its own, which is never written again. */
export function detach(batch: Buffer): Buffer {
  const copy = ownCopy(batch);
  release(batch);
  return copy;
}

const closedPort = lazy(() => {
  const { port1 } = new MessageChannel();
  port1.close();
  return port1;
});

/** Frees memory without waiting for the collector, by sending it nowhere. Nothing may use it afterwards. */
export function free(memory: ArrayBufferLike): void {
  closedPort().postMessage(null, [memory as ArrayBuffer]);
}
