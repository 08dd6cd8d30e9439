// The pool of buffers in which batches travel. They are reused because fresh memory costs more in page
// faults than encrypting it does. A buffer has one owner at a time, who passes it on or releases it. A
// buffer that is dropped is simply garbage-collected. Pooled buffers never reach the library's callers.
import { lazy } from "../runtime.js";
import { ownCopy } from "../text/bytes.js";

/** The plaintext bytes in a full batch. */
export const BATCH_SIZE = 1 << 20;

/** The size of a batch's buffer, which leaves room for GCM tags or compression framing. */
export const BUFFER_SIZE = BATCH_SIZE + 4096;

/**
 * Buffers start this far into their allocation, at a cache line in the middle of a page. Large
 * allocations start 16 bytes into a page, and AMD processors copy to there from the page cache at a
 * quarter of their speed.
 */
const SKEW = 2048 - 16;
/** The most bytes of content that a solid group of several files may hold. */
export const GROUP_SIZE = 4 << 20;
/** The size of a group's buffer, which leaves room for its table, framing and tags. */
export const GROUP_BUFFER_SIZE = GROUP_SIZE + BATCH_SIZE;

/**
 * The pooled buffers of one size. `count` of them can be shared with workers, which is enough to keep
 * all busy. A buffer that is never used costs no memory.
 */
class Shelf {
  idle: Buffer[] = [];
  readonly idleShared: Buffer[] = [];
  /**
   * The free offsets in the shared memory. The offset of a dropped buffer comes back when that buffer
   * is collected.
   */
  readonly vacant: number[] = [];
  readonly dropped = new FinalizationRegistry<number>((offset) => this.vacant.push(offset));

  constructor(
    readonly size: number,
    readonly count: number,
  ) {}
}

const SHELVES = [new Shelf(BUFFER_SIZE, 48), new Shelf(GROUP_BUFFER_SIZE, 10)];

let buffersByMemory = new WeakMap<ArrayBufferLike, Buffer>();
let arena: SharedArrayBuffer | undefined;

function shelfFor(size: number): Shelf {
  return SHELVES[size <= BUFFER_SIZE ? 0 : 1];
}

/** Allocates a buffer outside the pool, aligned for fast reads. It is not zeroed. */
export function allocateForIo(size: number): Buffer {
  return Buffer.allocUnsafeSlow(SKEW + size).subarray(SKEW);
}

/**
 * Returns the memory that workers share, called the arena. After the first call, new buffers are cut
 * from it as long as it has room. Its size is fixed because the garbage collector does not count shared
 * memory, and would let it pile up.
 */
export function shareBuffers(): SharedArrayBuffer {
  if (arena) return arena;
  let end = SKEW;
  for (const shelf of SHELVES) {
    for (let made = 0; made < shelf.count; made++, end += shelf.size) shelf.vacant.push(end);
    shelf.idle = [];
  }
  buffersByMemory = new WeakMap();
  return (arena = new SharedArrayBuffer(end));
}

/** Returns whether `view` is part of a pooled buffer that workers can see. */
export function isShared(view: Buffer): boolean {
  return view.buffer instanceof SharedArrayBuffer && buffersByMemory.has(view.buffer);
}

function known(buffer: Buffer): Buffer {
  buffersByMemory.set(buffer.buffer, buffer);
  return buffer;
}

function newSharedBuffer({ vacant, dropped, size }: Shelf): Buffer | undefined {
  const offset = vacant.pop();
  if (offset === undefined) return undefined;
  // Each buffer gets its own handle on the arena. `view.buffer` then says which buffer a view is of,
  // and the handle is collected only when the last such view is.
  const handle = structuredClone(arena!);
  dropped.register(handle, offset);
  return known(Buffer.from(handle, offset, size));
}

export function takeBuffer(): Buffer {
  return takeBufferFor(BUFFER_SIZE);
}

/**
 * Returns a pooled buffer of at least `size` bytes, which may be up to `GROUP_BUFFER_SIZE`. It is not
 * zeroed.
 */
export function takeBufferFor(size: number): Buffer {
  const shelf = shelfFor(size);
  return (
    shelf.idleShared.pop() ??
    newSharedBuffer(shelf) ??
    shelf.idle.pop() ??
    known(allocateForIo(shelf.size))
  );
}

/** Returns the buffer behind `view` to the pool. Does nothing if `view` is not part of a pooled buffer. */
export function release(view: Buffer): void {
  const buffer = buffersByMemory.get(view.buffer);
  if (buffer === undefined) return;
  const { idle, idleShared, count } = shelfFor(buffer.length);
  if (isShared(buffer)) idleShared.push(buffer);
  else if (idle.length < count / 2) idle.push(buffer);
}

/** Returns a copy of a batch in memory that is never reused, and releases the batch. */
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

/**
 * Frees memory at once, by transferring it to a closed message port. Nothing may use the memory
 * afterwards.
 */
export function free(memory: ArrayBufferLike): void {
  closedPort().postMessage(null, [memory as ArrayBuffer]);
}
