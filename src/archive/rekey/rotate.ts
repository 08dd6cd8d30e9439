// Rotates an archive: it decrypts every stream, and encrypts it again under a new data key.
import { decompress } from "../../codec/decompress.js";
import { EstreamError } from "../../errors.js";
import { MAX_BUFFERED_BLOCK } from "../../format/blocks.js";
import { indexBlockKind } from "../../format/index-blocks.js";
import { type Batches, batchesOf, joined } from "../../io/batches.js";
import { release } from "../../io/buffer-pool.js";
import type { Output } from "../../io/output.js";
import type { Source } from "../../io/source.js";
import { Memo, type Wrapper } from "../../keys/kinds/wrapper.js";
import { EMPTY } from "../../text/bytes.js";
import { Cursor } from "../read/cursor.js";
import type { CurrentKey, OpenStream } from "../read/open-stream.js";
import type { SealState } from "../read/seal-check.js";
import { type DataKey, KeyStore } from "../stored-key.js";
import { Builder, reportFailure } from "../write/builder.js";
import { planKey } from "./key-plan.js";
import { RekeyReport } from "./report.js";
import { type RekeyPolicy, signingKeyFor } from "./request.js";

function willSeal(old: SealState, policy: RekeyPolicy): boolean {
  return old.sealed || signingKeyFor(policy, old.signer !== undefined) !== undefined;
}

/**
 * Throws if a rotation would drop a signature without being told to, or if the new archive needs a seal
 * but a data key is locked. A seal can be made only with every data key.
 */
export function checkRotatable(old: SealState, report: RekeyReport, policy: RekeyPolicy): void {
  if (old.signer && !policy.signingKey && !policy.dropSignature) {
    throw new EstreamError(
      "usage",
      "rotating changes the stored data, so the signature cannot stay",
      {
        hint: "sign again with --sign KEY, or give --drop-signature",
      },
    );
  }
  if (willSeal(old, policy) && report.unopened > 0) {
    throw new EstreamError("no-key", "rotating a sealed archive takes every one of its data keys", {
      hint: "give -i for each recipient that `estream list -l` shows",
    });
  }
}

/**
 * Yields a compressed stream's bytes unchanged, and decompresses them on the side so that it throws if
 * they are damaged.
 */
async function* whileDecompressing(packed: Source): Batches {
  const seen: Buffer[] = [];
  const read = async (into: Buffer): Promise<number> => {
    const count = await packed.read(into);
    seen.push(Buffer.from(into.subarray(0, count)));
    return count;
  };
  for await (const block of decompress({ read })) {
    release(block);
    yield* seen.splice(0);
  }
  yield* seen;
}

/** Writes an archive anew under fresh data keys. Compressed streams stay compressed throughout. */
export class Rotator {
  private readonly report = new RekeyReport();
  /**
   * If an old data key appears several times for the same recipients, it is replaced by the same new key
   * each time.
   */
  private readonly newKeys = new Memo<DataKey>();
  private readonly keyStore = new KeyStore();
  private cursor!: Cursor;
  private builder: Builder | undefined;
  /**
   * Skippable blocks that other programs wrote. They are kept, and written at the next point between two
   * streams.
   */
  private carried = EMPTY;
  private carriedSize = 0;
  private hadIndex = false;

  constructor(
    private readonly output: Output,
    private readonly policy: RekeyPolicy,
    private readonly checksContent: boolean,
  ) {}

  async run(source: Source): Promise<RekeyReport> {
    const cursor = (this.cursor = await Cursor.open(source, this.policy.keyring, {
      signers: this.policy.signers,
      onKey: (key) => this.putKey(key),
      onBlock: (block) => {
        if (indexBlockKind(block)) this.hadIndex = true;
        else if (block.kind === "skippable") this.carry(block.raw);
      },
      onPayload: (bytes, { kind }) => kind === "skippable" && this.carry(bytes),
    }));
    try {
      for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
        await this.putStream(stream);
      }
      // The new archive gets its seal only now that the old seal has been checked, so that we never seal
      // or sign forged content.
      await this.betweenStreams().finish({ index: this.hadIndex });
      this.report.noteSeal(cursor.scanner.seal, cursor.proof!, this.policy);
      return this.report;
    } catch (error) {
      if (this.builder) await reportFailure(this.output, "rekey", error);
      throw error;
    }
  }

  /**
   * Returns the builder, ready for a key or a stream. It is created on first use, because only the old
   * archive's first blocks show whether the new one needs a seal.
   */
  private betweenStreams(): Builder {
    const { policy } = this;
    const old = this.cursor.scanner.seal;
    checkRotatable(old, this.report, policy);
    this.builder ??= new Builder(this.output, {
      seal: willSeal(old, policy),
      signingKey: signingKeyFor(policy, old.signer !== undefined),
      // An index is collected in any case, because only the old archive's end shows whether it had one.
      index: true,
    });
    if (this.carriedSize > 0) this.builder.putSkippable(this.carried.subarray(0, this.carriedSize));
    this.carriedSize = 0;
    return this.builder;
  }

  private carry(bytes: Buffer): void {
    const size = this.carriedSize + bytes.length;
    if (size > MAX_BUFFERED_BLOCK) {
      const message = "rotating carries at most 16 MiB of skippable blocks a stream";
      throw new EstreamError("too-large", message);
    }
    if (size > this.carried.length) this.carried = Buffer.concat([this.carried], 2 * size);
    this.carried.set(bytes, this.carriedSize);
    this.carriedSize = size;
  }

  private async putKey(key: CurrentKey): Promise<void> {
    const { stored, secret } = key;
    const plan = await planKey(key, this.policy);
    this.report.record(stored, plan);
    if (secret !== undefined) {
      // A rotation changes every key that it opens, so any other outcome means a plain key.
      const holders = plan.outcome === "changed" ? plan.holders : [];
      const id = [
        secret.toString("hex"),
        ...(holders as Wrapper[]).map(({ fingerprint }) => fingerprint),
      ].join();
      const newKey = await this.newKeys.get(id, () => this.keyStore.newKey(holders));
      this.betweenStreams().useKey(newKey);
    } else {
      this.betweenStreams().copyKey(Buffer.concat(stored.blocks));
    }
    await this.output.drain();
  }

  private async putStream(stream: OpenStream): Promise<void> {
    const builder = this.betweenStreams();
    const { start, hidden } = stream;
    try {
      if (stream.locked) return await builder.putStream(start, () => batchesOf(stream.stored));
      const compress = start.compressed && "already";
      const plan = {
        ...start,
        encrypt: stream.key !== undefined,
        hideName: hidden,
        compress,
      } as const;
      const content = stream.decrypted();
      const isChecked = start.compressed && this.checksContent;
      await builder.addStream(plan, isChecked ? joined(whileDecompressing(content)) : content);
    } catch (error) {
      throw stream.locate(error);
    }
  }
}
