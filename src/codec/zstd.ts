// Compresses and decompresses single zstd frames, with Node's own zstd or else a WebAssembly build. The
// implementation loads on first use, in each thread that needs it.
import type * as vm from "node:vm";
import { EstreamError, ioError, systemCode } from "../errors.js";
import { free, GROUP_SIZE } from "../io/buffer-pool.js";
import { readZstdFile } from "../package-files.js";
import { isNode, lazy, lazyRequire, loadThreads } from "../runtime.js";
import { copyBytes } from "../text/bytes.js";

export const DEFAULT_ZSTD_LEVEL = 3;
export const MAX_ZSTD_LEVEL = 22;

/**
 * Returns this thread's zstd. If none loads, the error's code is `io`, because the archive is not at
 * fault and salvage must not skip its streams as damaged.
 */
export const loadZstd = lazy((): ZstdProvider => {
  try {
    return nodeZstd() ?? wasmZstd();
  } catch (cause) {
    const { message } = ioError("cannot load zstd", cause);
    throw new EstreamError("io", message, {
      hint: "use Node 22.15 or later, which has zstd built in; an older one needs WebAssembly and the package @bokuweb/zstd-wasm, which a bundle does not hold",
      cause,
    });
  }
});

/** Writes a frame for `block`, and returns its size, or 0 if it would be no smaller than the block. */
export function encodeFrame(block: Buffer, output: Buffer, level: number): number {
  try {
    const frame = loadZstd().compress(block, level);
    return frame.length < block.length ? copyBytes(frame, output, 0) : 0;
  } catch (error) {
    throw ioError("cannot compress with zstd", error);
  }
}

/**
 * Decompresses `frame` into `block`, and returns whether it filled `block` exactly. The frame must have
 * passed `frameFault`, and be no longer than `block`.
 */
export function decodeFrame(frame: Buffer, block: Buffer): boolean {
  try {
    const content = loadZstd().decompress(frame, block.length);
    if (content?.length !== block.length) return false;
    copyBytes(content, block, 0);
    return true;
  } catch (error) {
    throw ioError("cannot decompress zstd", error);
  }
}

// The next part checks the structure of a zstd frame (RFC 8878) before a decoder sees it. A decoder
// allocates whatever a header asks for, and decoders differ on what may follow a frame.

const MAGIC = 0xfd2fb528;
const DESCRIPTOR_AT = 4;
/** The bits of the frame header's descriptor. The top two give the width of the content size. */
const [DICTIONARY_ID, HAS_CHECKSUM, SINGLE_SEGMENT] = [0x03, 0x04, 0x20];
const CHECKSUM_SIZE = 4;
const BLOCK_HEAD_SIZE = 3;
const RLE_BLOCK = 1;

function windowSize(descriptor: number): number {
  return 2 ** (10 + (descriptor >> 3)) * (1 + (descriptor & 7) / 8);
}

function contentSize(field: Buffer): number {
  const value = field.reduceRight((sum, byte) => sum * 256 + byte, 0);
  return field.length === 2 ? value + 256 : value;
}

/** Returns where the frame's last block ends, or Infinity if no block is marked as the last. */
function endOfBlocks(frame: Buffer, start: number): number {
  for (let at = start; at + BLOCK_HEAD_SIZE <= frame.length;) {
    const head = frame.readUIntLE(at, BLOCK_HEAD_SIZE);
    at += BLOCK_HEAD_SIZE + (((head >> 1) & 3) === RLE_BLOCK ? 1 : head >> 3);
    if (head & 1) return at;
  }
  return Infinity;
}

/**
 * Returns undefined if `frame` is exactly one frame that states a content of `size` bytes and needs no
 * more memory than that. Otherwise returns the reason to refuse it. `size` may not exceed `limit`.
 */
export function frameFault(frame: Buffer, size: number, limit: number): string | undefined {
  if (size > limit) return `a zstd block is larger than ${limit >> 20} MiB`;
  if (frame.length <= DESCRIPTOR_AT || frame.readUInt32LE(0) !== MAGIC)
    return "a zstd chunk holds no zstd frame";
  const descriptor = frame[DESCRIPTOR_AT];
  if (descriptor & DICTIONARY_ID) return "a zstd frame needs a dictionary";
  // A single segment's window is its content. Any other frame states a window first.
  const isSingle = (descriptor & SINGLE_SEGMENT) !== 0;
  const sizeAt = DESCRIPTOR_AT + (isSingle ? 1 : 2);
  const blocksAt = sizeAt + [isSingle ? 1 : 0, 2, 4, 8][descriptor >> 6];
  const end = endOfBlocks(frame, blocksAt) + (descriptor & HAS_CHECKSUM ? CHECKSUM_SIZE : 0);
  if (end !== frame.length) return "a zstd frame does not end where its chunk does";
  if (contentSize(frame.subarray(sizeAt, blocksAt)) !== size)
    return "a zstd frame does not state its block's size";
  if (!isSingle && windowSize(frame[DESCRIPTOR_AT + 1]) > size)
    return "a zstd frame's window is larger than its block";
  return undefined;
}

/** The largest block that goes into a frame, or comes out of one. */
const MAX_ZSTD_BLOCK = GROUP_SIZE;

/** An implementation of zstd. A result is valid until the next call. */
interface ZstdProvider {
  /** Returns one frame, whose header states the size of `block`. */
  compress(block: Buffer, level: number): Uint8Array;
  /**
   * Returns undefined if the frame is damaged. The frame must have passed `frameFault`, and be no
   * longer than `size`.
   */
  decompress(frame: Buffer, size: number): Uint8Array | undefined;
}

/** No frame of `size` bytes of content is longer than this. */
function frameBound(size: number): number {
  return size + (size >> 8) + 64;
}

/** The zstd functions that node:zlib has from Node 22.15 on. */
interface Zlib {
  zstdCompressSync?: (input: Buffer, options: object) => Buffer;
  zstdDecompressSync?: (input: Buffer, options: object) => Buffer;
  constants: { ZSTD_c_compressionLevel: number; Z_MIN_CHUNK: number };
}

/** node:worker_threads, with a function that exists in every Node that has zstd. */
type Threads = ReturnType<typeof loadThreads> & {
  isMarkedAsUntransferable(memory: object): boolean;
};

const loadZlib = lazyRequire<Zlib>("node:zlib");

const DAMAGE = /^(ZSTD_error_(?!memory_allocation)|Z_BUF_ERROR|ERR_BUFFER_TOO_LARGE)/;

// The result of the previous call, which `inPlaceOfLast` frees.
let lastResult: Buffer | undefined;

/**
 * Returns `result`, and frees the previous result. Node makes a new buffer for each, and left to the
 * garbage collector they add up to over 100 MB. Before Node 24 this frees nothing: there only a
 * collection frees the zstd context that each call makes, and these buffers are what brings collections
 * about.
 */
function inPlaceOfLast(result: Buffer): Buffer {
  if (parseInt(process.versions.node) < 24) return result;
  const spent = lastResult?.buffer;
  lastResult = result;
  // A small result lies in Node's own buffer pool, which is marked as untransferable and must not be
  // freed.
  if (spent && !(loadThreads() as Threads).isMarkedAsUntransferable(spent)) free(spent);
  return result;
}

/**
 * Returns Node's built-in zstd, or undefined if there is none. Other runtimes are refused, because
 * their frames might not state a size.
 */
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

/** TypeScript declares this only for browsers. */
declare const WebAssembly: {
  Module: new (binary: Buffer) => object;
  Instance: new (module: object, imports: object) => object;
};

type Span = [address: number, size: number];

/**
 * The part of the WebAssembly module that we use. The compress and decompress functions return a size,
 * or a negative error code.
 */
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
  const compiled = new WebAssembly.Module(readZstdFile("zstd.wasm"));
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
  const script = loadVm().compileFunction(readZstdFile("zstd.js").toString(), [
    "Module",
    "exports",
  ]);
  (script as (module: object, exports: object) => void)(module, {});
  module.init();
  if (failure) throw failure;
  return module;
}

/**
 * Returns zstd as WebAssembly, for a Node that has none built in. Throws if the package cannot be
 * loaded.
 */
export function wasmZstd(): ZstdProvider {
  const zstd = instantiate();
  const room = frameBound(MAX_ZSTD_BLOCK);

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
