// Writes an archive's blocks in order, and keeps the transcript and the index that its seal needs. Both
// `pack` and the library's `Writer` write through it.
import type { KeyObject } from "node:crypto";
import { StreamChecksum } from "../../codec/checksums.js";
import { ENCRYPTED_BATCH_SIZE } from "../../codec/cipher.js";
import { compress } from "../../codec/compress.js";
import { runRanges, sio } from "../../codec/sio.js";
import { EstreamError } from "../../errors.js";
import { MAX_SEALED_KEYS, type StreamStart } from "../../format/blocks.js";
import {
  encodeDataHead,
  encodeEnd,
  encodeEof,
  encodeError,
  encodeSealClose,
  encodeSealOpen,
  encodeStreamStart,
  HEADER,
} from "../../format/encode.js";
import { closeSeal, encodeSigner } from "../../format/seal.js";
import { dataHashFor, Transcript } from "../../format/transcript.js";
import { type Batches, batchesOf, joined } from "../../io/batches.js";
import { BATCH_SIZE } from "../../io/buffer-pool.js";
import type { Output } from "../../io/output.js";
import type { Source } from "../../io/source.js";
import { textToBytes } from "../../text/bytes.js";
import { IndexWriter } from "../index/index-writer.js";
import type { DataKey } from "../stored-key.js";
import { codecFor, type EncoderSettings, startFor, type StreamPlan } from "./stream-encoder.js";

interface SealOptions {
  seal: boolean;
  signingKey?: KeyObject;
  /** Whether to collect an index for `finish` to write. An index needs the seal. */
  index?: boolean;
  /**
   * Whether to cut unencrypted data into full blocks however it arrives, so that equal content gives
   * equal bytes.
   */
  reproducible?: boolean;
}

/**
 * Writes one archive. Each call must end before the next begins, which `Writer` enforces for the
 * library's users.
 */
export class Builder {
  /**
   * True from a stream's start block to its end block. If it stays true after an error, only `fail` may
   * be called.
   */
  inStream = false;
  private readonly transcript: Transcript | undefined;
  private readonly index: IndexWriter | undefined;
  private readonly signingKey: KeyObject | undefined;
  private readonly reproducible: boolean;
  private readonly checksum = new StreamChecksum();
  private readonly sealedKeys: Buffer[] = [];
  private key: DataKey | undefined;
  private nextOrdinal = 0;
  private failed = false;

  constructor(
    private readonly output: Output,
    { seal, signingKey, index, reproducible = false }: SealOptions,
  ) {
    this.signingKey = signingKey;
    this.reproducible = reproducible;
    output.write(HEADER);
    if (!seal) return;
    const opening = encodeSealOpen(encodeSigner(signingKey));
    output.write(opening.raw);
    this.transcript = new Transcript().open(opening.body);
    if (index) this.index = new IndexWriter().open(opening.body);
  }

  /**
   * Makes `key` the data key of the streams that follow. An earlier key may be used again, because
   * stream numbers, and so nonces, never repeat within an archive.
   */
  useKey(key: DataKey): void {
    if (key === this.key) return;
    if (this.transcript) {
      if (this.sealedKeys.length === MAX_SEALED_KEYS) {
        throw new EstreamError("too-large", `a seal covers at most ${MAX_SEALED_KEYS} keys`);
      }
      this.sealedKeys.push(key.secret);
      this.transcript.key();
      this.index?.key();
    }
    this.output.write(key.blocks);
    this.key = key;
  }

  /** Copies the blocks of a locked data key. A seal cannot cover such a key. */
  copyKey(blocks: Buffer): void {
    this.output.write(blocks);
    this.key = undefined;
  }

  /** Sets the next stream's number. Its nonce is made from that, so no number may come twice. */
  skipTo(ordinal: number): void {
    if (ordinal < this.nextOrdinal) throw new Error("a nonce would be used twice");
    this.nextOrdinal = ordinal;
  }

  /** Returns the settings for a `SmallStreamEncoder` that encrypts with `key` for this archive. */
  encoderSettings(key: DataKey | undefined): EncoderSettings {
    const [sealed, signed] = [this.transcript !== undefined, this.signingKey !== undefined];
    return { secret: key?.secret, sealed, signed };
  }

  /**
   * Adds `count` streams that a `SmallStreamEncoder` has encoded, numbered from `first`, and takes
   * ownership of `blocks`. `items` are their entries for the transcript, and `spans` their lengths.
   * Returns a promise if the caller should wait for the output.
   */
  putEncoded(
    first: number,
    count: number,
    blocks: Buffer,
    items: Buffer,
    spans: number[],
  ): Promise<void> | undefined {
    this.skipTo(first);
    this.skipTo(first + count);
    this.transcript?.append(items);
    this.index?.addEncoded(items, spans);
    return this.output.pass(blocks);
  }

  /** Compresses and encrypts `content` as `plan` says, and writes it as the next stream. */
  addStream(plan: StreamPlan, content: Source): Promise<void> {
    const key = this.key?.secret;
    const start = startFor(plan, this.nextOrdinal, key, this.transcript !== undefined);
    const [{ nonce }, codec] = [start, codecFor(plan)];
    const least = this.reproducible && !nonce ? BATCH_SIZE : 1;
    const packed = codec && compress(batchesOf(content, least), codec);
    const plaintext = packed ? joined(packed) : content;
    if (!nonce || !key)
      return this.putStream(start, () =>
        packed && least === 1 ? packed : batchesOf(plaintext, least),
      );
    const ranges = this.output.canBypass ? plaintext.encryptingRanges?.() : undefined;
    return this.putStream(
      start,
      (done) => sio("encrypt", plaintext, key, nonce, done),
      ranges && ((checksum) => runRanges(ranges, { key, nonce, checksum }, this.output)),
    );
  }

  /**
   * Writes a stream whose bytes are already compressed and encrypted as `start` says. `fastPath`, if it
   * can be used, writes and checksums the first full data blocks itself. `stored` is told how many
   * those were, and returns the rest.
   */
  async putStream(
    start: StreamStart,
    stored: (done: number) => Batches,
    fastPath?: (checksum: Buffer) => Promise<number>,
  ): Promise<void> {
    const { output, transcript, checksum } = this;
    const startBlock = encodeStreamStart(start);
    this.checkNotFailed();
    this.inStream = true;
    this.nextOrdinal++;
    const offset = output.size;
    output.write(startBlock.raw);
    const dataHash =
      transcript && dataHashFor(start.nonce !== undefined, this.signingKey !== undefined);
    checksum.start(start.checksumType);

    const done = fastPath && !dataHash && checksum.canShare ? await fastPath(checksum.share()) : 0;
    let size = done * ENCRYPTED_BATCH_SIZE;
    for await (const batch of stored(done)) {
      this.checkNotFailed();
      size += batch.length;
      checksum.update(batch);
      dataHash?.update(batch);
      output.write(encodeDataHead(batch.length));
      await output.pass(batch);
    }
    this.checkNotFailed();

    const endBlock = encodeEnd(checksum.digest());
    output.write(endBlock.raw);
    const [{ id, body }, digest] = [startBlock, dataHash?.digest()];
    const record = { id, start: body, size, digest, end: endBlock.body };
    transcript?.stream(record);
    this.index?.addStream(record, output.size - offset);
    this.inStream = false;
    if (output.full) await output.drain();
  }

  /** Copies other writers' skippable blocks, between two streams. */
  putSkippable(blocks: Buffer): void {
    this.output.write(blocks);
    this.index?.spans.add(blocks.length);
  }

  /** Writes the index, the end of the seal and the EOF block, and resolves once the output has them all. */
  async finish({ index = true } = {}): Promise<void> {
    if (this.transcript) {
      const seal = closeSeal(this.transcript, this.sealedKeys, this.signingKey);
      const { raw } = encodeSealClose(seal);
      for (const block of index && this.index ? this.index.around(raw) : [raw]) {
        this.output.write(block);
        if (this.output.full) await this.output.drain();
      }
    }
    this.output.write(encodeEof().raw);
    return this.output.flush();
  }

  /** Ends the archive with an error block, and with no seal. */
  fail(message: string): Promise<void> {
    this.failed = true;
    return endWithError(this.output, message);
  }

  private checkNotFailed(): void {
    if (this.failed) throw new EstreamError("usage", "the archive was aborted during this stream");
  }
}

/**
 * Ends `output` with an error block, so that its reader fails too. The block holds only the error's
 * code, because it is not encrypted and the message could contain a hidden name.
 */
export async function reportFailure(output: Output, job: string, error: unknown): Promise<void> {
  const code = error instanceof EstreamError ? error.code : "internal error";
  await endWithError(output, `${job} failed: ${code}`).catch(() => undefined);
}

function endWithError(output: Output, message: string): Promise<void> {
  output.write(encodeError(textToBytes(message)).raw);
  output.write(encodeEof().raw);
  return output.flush();
}
