// What the layers say to each other about the large-file fast path, which is storage/file/ranges.ts.

/** A regular file that any thread may write to. Whoever does so moves `position` on. */
export interface OutputFile {
  readonly fd: number;
  readonly label: string;
  position: number;
}

export interface RangePlan {
  key: Buffer;
  nonce: Buffer;
  /** The state of the stream's XXH64, which is updated in place. Empty if it has no checksum. */
  checksum: Buffer;
  /** Where the data blocks or the plaintext go, if anywhere. */
  output: OutputFile | undefined;
}

/**
 * Seals or opens a stream's first batches on several threads, and resolves to how many it did. The
 * source, the checksum and the output then stand just after those. It stops before the last batch, and
 * before any that is irregular, so the general path always ends the stream and reports any damage.
 */
export type RunRanges = (plan: RangePlan) => Promise<number>;
