import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type * as vm from "node:vm";
import { systemCode } from "../errors.js";
import { free } from "../io/buffer-pool.js";
import { lazyRequire, loadThreads, resolveModule } from "../lazy.js";
import { isNode } from "../native.js";

/** The largest block that goes into a frame, or comes out of one. */
export const MAX_ZSTD_BLOCK = 1 << 20;

/** An implementation of zstd. A result is valid until the next call. */
export interface ZstdProvider {
  /** One frame, which states the size of `block`. */
  compress(block: Buffer, level: number): Uint8Array;
  /** Undefined if the frame is damaged. It must pass `frameFault`, and be no longer than `size`. */
  decompress(frame: Buffer, size: number): Uint8Array | undefined;
}

/** No frame of `size` bytes of content is longer than this. */
export function frameBound(size: number): number {
  return size + (size >> 8) + 64;
}

/** What node:zlib has from Node 22.15 on. */
interface Zlib {
  zstdCompressSync?: (input: Buffer, options: object) => Buffer;
  zstdDecompressSync?: (input: Buffer, options: object) => Buffer;
  constants: { ZSTD_c_compressionLevel: number; Z_MIN_CHUNK: number };
}

/** What node:worker_threads has in every Node that has zstd. */
type Threads = ReturnType<typeof loadThreads> & {
  isMarkedAsUntransferable(memory: object): boolean;
};

const loadZlib = lazyRequire<Zlib>("node:zlib");

const DAMAGE = /^(ZSTD_error_(?!memory_allocation)|Z_BUF_ERROR|ERR_BUFFER_TOO_LARGE)/;

let lastResult: Buffer | undefined;

/** Node makes a new buffer for each result. Left to the collector, they add up to over 100 MB. */
function inPlaceOfLast(result: Buffer): Buffer {
  const spent = lastResult?.buffer;
  lastResult = result;
  // A small result is part of Node's pool, which is marked so.
  if (spent && !(loadThreads() as Threads).isMarkedAsUntransferable(spent)) free(spent);
  return result;
}

/** Undefined if this Node has none. Another runtime's imitation might not state a frame's size. */
export function nodeZstd(): ZstdProvider | undefined {
  const { zstdCompressSync, zstdDecompressSync, constants } = loadZlib();
  if (!zstdCompressSync || !zstdDecompressSync || !isNode()) return undefined;
  // With room for the whole result in one chunk, zstd makes one pass and Node joins nothing.
  return {
    compress: (block, level) =>
      inPlaceOfLast(
        zstdCompressSync(block, {
          chunkSize: frameBound(block.length),
          params: { [constants.ZSTD_c_compressionLevel]: level },
        }),
      ),
    decompress(frame, size) {
      try {
        const chunkSize = size + constants.Z_MIN_CHUNK;
        return inPlaceOfLast(zstdDecompressSync(frame, { chunkSize, maxOutputLength: size }));
      } catch (error) {
        if (DAMAGE.test(systemCode(error) ?? "")) return undefined;
        throw error;
      }
    },
  };
}

// zstd as WebAssembly, from @bokuweb/zstd-wasm. The package's own entry point starts asynchronously,
// but a reader learns that it needs zstd in the middle of synchronous code. So this runs the package's
// Emscripten script itself, which also keeps our instance apart from an application's.

const PACKAGE = "@bokuweb/zstd-wasm";

/** TypeScript declares this only for browsers. */
declare const WebAssembly: {
  Module: new (binary: Buffer) => object;
  Instance: new (module: object, imports: object) => object;
};

type Span = [address: number, size: number];

/** The C functions give a size, or a negative error code. */
interface EmscriptenModule {
  /** Replaced whenever the memory grows. */
  HEAPU8: Uint8Array;
  init(): void;
  _malloc(size: number): number;
  _ZSTD_createCCtx(): number;
  _ZSTD_createDCtx(): number;
  _ZSTD_compress_usingDict(...args: [context: number, ...Span, ...Span, ...Span, number]): number;
  _ZSTD_decompress_usingDict(...args: [context: number, ...Span, ...Span, ...Span]): number;
}

const loadVm = lazyRequire<typeof vm>("node:vm");

function instantiate(): EmscriptenModule {
  const entry = resolveModule(PACKAGE);
  if (entry === undefined) throw new Error(`the package ${PACKAGE} is not installed`);
  const read = (name: string): Buffer => readFileSync(join(dirname(entry), name));
  const compiled = new WebAssembly.Module(read("zstd.wasm"));
  // Emscripten would print a failure and carry on, so it is kept here and thrown below.
  let failure: Error | undefined;
  const module = {
    instantiateWasm(imports: object, receive: (instance: object) => void): void {
      try {
        receive(new WebAssembly.Instance(compiled, imports));
      } catch (error) {
        failure = error as Error;
      }
    },
  } as unknown as EmscriptenModule;
  const script = loadVm().compileFunction(read("zstd.js").toString(), ["Module", "exports"]);
  (script as (module: object, exports: object) => void)(module, {});
  module.init();
  if (failure) throw failure;
  return module;
}

export function wasmZstd(): ZstdProvider {
  const zstd = instantiate();
  const room = frameBound(MAX_ZSTD_BLOCK);
  // These and the contexts fit in the memory that the module starts with.
  const [input, output] = [zstd._malloc(room), zstd._malloc(room)];
  const compressor = zstd._ZSTD_createCCtx();
  const decompressor = zstd._ZSTD_createDCtx();
  // Only the functions that take a dictionary can reuse a context, so they get an empty one.
  return {
    compress(block, level) {
      zstd.HEAPU8.set(block, input);
      const size = zstd._ZSTD_compress_usingDict(
        compressor,
        output,
        room,
        input,
        block.length,
        0,
        0,
        level,
      );
      if (size < 0) throw new Error(`error ${-size}`);
      return zstd.HEAPU8.subarray(output, output + size);
    },
    decompress(frame, size) {
      zstd.HEAPU8.set(frame, input);
      const made = zstd._ZSTD_decompress_usingDict(
        decompressor,
        output,
        size,
        input,
        frame.length,
        0,
        0,
      );
      return made < 0 ? undefined : zstd.HEAPU8.subarray(output, output + made);
    },
  };
}
