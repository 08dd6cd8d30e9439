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
/** The most content in a solid group of several files. */
export const GROUP_SIZE = 4 << 20;
/** Leaves room for a group's table, framing and tags. */
export const GROUP_BUFFER_SIZE = GROUP_SIZE + BATCH_SIZE;

/** Buffers of one size. `count` keeps every worker busy, and those that are never used cost no memory. */
class Shelf {
  idle: Buffer[] = [];
  readonly idleShared: Buffer[] = [];
  /** The offsets in the arena that are free. A buffer that a failed job dropped returns when collected. */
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

export function allocateForIo(size: number): Buffer {
  return Buffer.allocUnsafeSlow(SKEW + size).subarray(SKEW);
}

/**
 * From now on buffers are cut from this memory, which other threads can see, while it lasts. It has a
 * fixed size because the collector does not count shared memory, and would let it pile up.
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

/** `size` may be up to `GROUP_BUFFER_SIZE`. */
export function takeBufferFor(size: number): Buffer {
  const shelf = shelfFor(size);
  return (
    shelf.idleShared.pop() ??
    newSharedBuffer(shelf) ??
    shelf.idle.pop() ??
    known(allocateForIo(shelf.size))
  );
}

/** Gives back the buffer behind `view`. Other memory is left alone. */
export function release(view: Buffer): void {
  const buffer = buffersByMemory.get(view.buffer);
  if (buffer === undefined) return;
  const { idle, idleShared, count } = shelfFor(buffer.length);
  if (isShared(buffer)) idleShared.push(buffer);
  else if (idle.length < count / 2) idle.push(buffer);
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
