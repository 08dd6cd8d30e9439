// Reads a damaged archive to its end. Streams wait in a spool, as it may show only later that one
// belongs to an inner archive, or has a name that is not its own.

import type { KeyObject } from "node:crypto";
import { checkStream } from "../../archive/read/check.js";
import type { Keyring } from "../../archive/read/keyring.js";
import type { OpenStream } from "../../archive/read/open-stream.js";
import { Recovery } from "../../archive/recover/recovery.js";
import type { Scanner } from "../../archive/read/scanner.js";
import { doubtAboutId, TELLING_SIZE } from "../../archive/recover/start-damage.js";
import type { ByteRange } from "../../archive/recover/nested-archives.js";
import { FRAGMENT_SIZE } from "../../crypto/cipher.js";
import { Spool } from "../../storage/file/spool.js";
import { EstreamError, isArchiveFault, reword } from "../../errors.js";
import { encodeStreamStart } from "../../format/encode.js";
import { forEachBatch, PlainBatches } from "../../io/batches.js";
import { release } from "../../io/buffer-pool.js";
import type { Source } from "../../io/source.js";
import { lazy } from "../../lazy.js";
import { sums } from "../../sums/sums.js";
import { bytesToText, EMPTY, textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/escape.js";
import { describeStream, type Metadata } from "../../tree/metadata.js";
import { Unplaceable } from "../../tree/write/staged-file.js";
import type { Job } from "../job.js";
import { OverLimit } from "./size-limit.js";
import type { Placer, Unpacker } from "./unpacker.js";

interface Saved extends ByteRange {
  name: string;
  metadata: Metadata;
  /** In the archive. */
  offset: number;
  /** The same in each copy, where the input holds the archive more than once. */
  identity: string;
  /** Nothing but the seal could show that its content is right. */
  unchecked: boolean;
  /** Why its content is likely wrong, unless the seal says otherwise. */
  doubt: string | undefined;
}

function withoutSlash(name: string): string {
  return name.endsWith("/") ? name.slice(0, -1) : name;
}

/** Damage can give two streams one name. `pack` sorts names, so the one in sorted order keeps it. */
function settleNames(saved: Saved[], warn: (message: string) => void): void {
  const names = saved.map(({ name }) => textToBytes(name));
  const inOrder = (index: number): boolean =>
    [index - 1, index].every(
      (at) => !names[at] || !names[at + 1] || names[at].compare(names[at + 1]) <= 0,
    );
  const owners = new Map<string, number>();
  for (const [index, { name }] of saved.entries()) {
    const rival = owners.get(withoutSlash(name)) ?? index;
    const takesOver = rival === index || (inOrder(index) && !inOrder(rival));
    if (takesOver) owners.set(withoutSlash(name), index);
    if (rival === index) continue;
    const loser = saved[takesOver ? rival : index];
    loser.name = `${withoutSlash(name)}.damaged-${loser.offset}`;
    warn(
      `two streams are named ${quote(name)}, and either may be the real one; the other is ${quote(loser.name)}`,
    );
  }
}

function identify({ start }: OpenStream, { storedSize, computedChecksum }: Scanner): string {
  const stored = Buffer.concat([encodeStreamStart(start).raw, computedChecksum]);
  return `${sums.hash("xxh3", stored).toString("hex")} ${storedSize}`;
}

/** Salvage keeps only whole streams, which is nothing for a dump that is one long stream. */
export function withPartialHint(fault: EstreamError, scanner: Scanner): EstreamError {
  const { streamName, storedSize, order } = scanner;
  const isCut = fault.code === "truncated" && order.inStream && storedSize > FRAGMENT_SIZE;
  if (!isCut || !streamName || fault.hint !== undefined) return fault;
  const name = quote(bytesToText(streamName));
  return reword(fault, fault.message, {
    hint: `--salvage keeps only whole streams; -O without it prints ${name} up to the cut, authenticated if it is encrypted`,
  });
}

export class Salvage {
  /** The fault to report: the first, unless that is only a writer's error. */
  private fault: EstreamError | undefined;
  private readonly spool = new Spool(lazy(() => this.placer.spoolFolder()));
  private recovery!: Recovery;
  private saved: Saved[] = [];
  private readonly identities = new Set<string>();
  /** Whether some fault may have changed bytes. Truncation and error blocks change none. */
  private altered = false;
  /** A saved stream can be judged only at the archive's end, so all later ones wait too. */
  private mustWait = false;

  constructor(
    private readonly unpacker: Unpacker,
    private readonly placer: Placer,
    private readonly job: Job,
  ) {}

  /** Returns the fault that it went on past, if there was any. */
  async run(
    source: Source,
    keyring: Keyring,
    signers: KeyObject[],
  ): Promise<EstreamError | undefined> {
    await this.read(source, keyring, signers).finally(() => this.spool.close());
    return this.fault;
  }

  private async read(source: Source, keyring: Keyring, signers: KeyObject[]): Promise<void> {
    const { job } = this;
    this.recovery = await Recovery.open(source, keyring, {
      signers,
      control: job.control,
      onFault: (fault) => {
        this.note(fault);
        job.warn(fault.message);
      },
      onForeign: (range) => this.dropNested(range),
      onRestart: (offset) =>
        job.warn(`the archive starts again at byte ${offset}; what was lost is taken from there`),
    });
    while (await this.step());
    this.dropUnsound();
    if (this.fault && !this.placer.isStream)
      settleNames(this.saved, (message) => job.warn(message));
    await this.placeSaved();
    if (!this.fault) this.unpacker.finish();
  }

  /** Returns whether there is more to read. */
  private async step(): Promise<boolean> {
    const { recovery } = this;
    try {
      const stream = await recovery.cursor.next();
      if (stream) await this.save(stream);
      else recovery.finish();
      return stream !== undefined;
    } catch (error) {
      if (!isArchiveFault(error) || error instanceof OverLimit) throw error;
      return this.goOnAfter(error);
    }
  }

  private async save(stream: OpenStream): Promise<void> {
    const { spool, unpacker, recovery } = this;
    const { name, offset, key, start } = stream;
    const wanted = unpacker.wants(stream);
    const spoolStart = spool.size;
    let head = EMPTY;
    try {
      const metadata = wanted ? describeStream(name, start.extra) : undefined;
      if (metadata) {
        await forEachBatch(unpacker.limit?.limited(stream, metadata) ?? stream, (batch) => {
          if (head.length < TELLING_SIZE) {
            head = Buffer.concat([head, batch], Math.min(TELLING_SIZE, head.length + batch.length));
          }
          spool.append(batch);
          release(batch);
        });
      } else {
        await checkStream(stream);
      }
      const unchecked = !key && !start.compressed && start.checksumType === 0;
      const [identity, doubt] = [
        identify(stream, recovery.cursor.scanner),
        doubtAboutId(stream, head),
      ];
      const range = { start: spoolStart, end: spool.size };
      if (metadata)
        this.saved.push({ name, metadata, offset, identity, unchecked, doubt, ...range });
      this.mustWait ||= metadata !== undefined && (unchecked || doubt !== undefined);
    } catch (error) {
      spool.size = spoolStart;
      throw error instanceof OverLimit ? error : stream.locate(error);
    }
    recovery.cursor.scanner.streamName = undefined;
    recovery.streamEnded(stream);
    if (this.mustWait || !this.placer.isStream || !recovery.nesting.trusted) return;
    this.dropUnsound();
    await this.placeSaved();
  }

  private async goOnAfter(fault: EstreamError): Promise<boolean> {
    const { recovery, job } = this;
    const { cursor, nesting } = recovery;
    const { streamName, order, fatal } = cursor.scanner;
    const quiet = nesting.looksForeign;
    if (!quiet) this.note(withPartialHint(fault, cursor.scanner));
    const name = streamName && quote(bytesToText(streamName));
    if (!quiet) job.warn(name ? `lost ${name}: ${fault.message}` : fault.message);
    if (cursor.atEnd) return false;
    if (fault.code === "writer-error" && !order.inStream && !fatal) return true;
    const { start, end, found } = await recovery.resume();
    if (end > start && !quiet) job.warn(`passed over bytes ${start} to ${end}`);
    // If more streams follow, what looked like truncation was a damaged length field.
    this.altered ||= found && fault.code !== "writer-error" && !nesting.looksForeign;
    return found;
  }

  private note(fault: EstreamError): void {
    if (!this.fault || this.fault.code === "writer-error") this.fault = fault;
    this.altered ||= fault.code !== "truncated" && fault.code !== "writer-error";
  }

  private dropNested({ start, end }: ByteRange): void {
    const { saved } = this;
    const first = saved.findLastIndex(({ offset }) => offset < start) + 1;
    const later = saved.splice(first).filter(({ offset }) => offset >= end);
    for (const stream of later) saved.push(stream);
    this.job.warn(
      `passed over bytes ${start} to ${end}, which seem to be an archive inside a stream`,
    );
  }

  /** Leaves out the streams that may be wrong, and those that an earlier copy has given. */
  private dropUnsound(): void {
    const vouchedFor = !this.fault && this.recovery.cursor.proof?.sealed === true;
    this.saved = this.saved.filter(({ name, offset, identity, unchecked, doubt }) => {
      if (this.fault && this.identities.has(identity)) return false;
      const blind = unchecked && this.altered;
      const reason = blind ? "it has no checksum to show that the damage missed it" : doubt;
      if (reason === undefined || vouchedFor) return this.identities.add(identity);
      const message = `lost ${quote(name)}: ${reason}`;
      this.fault ??= new EstreamError("malformed", message, { offset });
      this.job.warn(message);
      return false;
    });
  }

  private async placeSaved(): Promise<void> {
    const { job, unpacker } = this;
    for (const saved of this.saved.splice(0)) {
      const { name, metadata } = saved;
      await job.control.checkpoint();
      try {
        await unpacker.place(
          this.placer,
          name,
          metadata,
          new PlainBatches(this.spool.range(saved, job.control)),
        );
      } catch (error) {
        // The name may have been refused because it is damaged, so go on with the other streams.
        const isOwn =
          error instanceof Unplaceable || (error instanceof EstreamError && error.code !== "io");
        if (!isOwn || error instanceof OverLimit) throw error;
        if (this.fault) job.warn(`lost ${quote(name)}: ${error.message}`);
        else if (error instanceof Unplaceable) job.tolerate(error);
        else throw error;
      }
    }
  }
}
