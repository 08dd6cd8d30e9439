import { systemCode } from "../errors.js";
import { free } from "../io/free.js";
import { lazyRequire, loadThreads } from "../lazy.js";
import { isNode } from "../runtime.js";
import { frameBound, type ZstdProvider } from "./provider.js";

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
