// Reports every block of an archive with its decoded fields, for `estream debug` and the library's
// `inspect`. It goes on past damage where it can.
import type { KeyObject } from "node:crypto";
import { checkStream } from "../archive/read/cursor.js";
import type { Keyring } from "../archive/read/keyring.js";
import type { OpenStream } from "../archive/read/open-stream.js";
import { type ReadOptions, requiredSigners } from "../archive/read/reader.js";
import type { ByteRange } from "../archive/recover/nested-archives.js";
import { Recovery } from "../archive/recover/recovery.js";
import { CHECKSUM_NAMES } from "../codec/checksums.js";
import { EstreamError } from "../errors.js";
import { type Block, DIGEST_SIZE } from "../format/blocks.js";
import { HIDDEN_NAME } from "../format/data-key.js";
import { decodeLocator, decodePiece, indexBlockKind } from "../format/index-blocks.js";
import { decodeSigner } from "../format/seal.js";
import type { Input } from "../io/caller-streams.js";
import type { Source } from "../io/source.js";
import { fingerprint } from "../keys/key.js";
import { isPlaceholder } from "../keys/kinds/key-pairs.js";
import { wrapFingerprint } from "../keys/kinds/wrapper.js";
import { callerStream } from "../store/stores.js";
import { bytesToText } from "../text/bytes.js";
import { Job, type JobOptions } from "./job.js";

/** One block of an archive. Fields that hold bytes are shown in hex. A data key is never shown. */
export interface BlockInfo {
  offset: number;
  /** The block's id in the format, or 0 for the archive's two version bytes. */
  id: number;
  type: Block["kind"] | "index" | "index-locator";
  /** The length of the block's body, in bytes. */
  length: number;
  /** The block's decoded fields, by name. docs/commands.md lists them. */
  fields: Record<string, string | number | boolean | null>;
}

function hex(bytes: Buffer): string {
  return bytes.toString("hex");
}

function indexFields(block: Block): BlockInfo["fields"] {
  const kind = indexBlockKind(block);
  if (kind === "index") return { streams: decodePiece(block)?.spans.length ?? null };
  return kind ? { ...decodeLocator(block.body) } : {};
}

function fieldsOf(block: Block, computedChecksum: Buffer): BlockInfo["fields"] {
  switch (block.kind) {
    case "header":
      return { major: block.major, minor: block.minor };
    case "wrapped-key":
    case "recipient": {
      const { kind, wrapped } = block.key;
      const bits = kind === "rsa" ? wrapped.length * 8 : null;
      if (isPlaceholder(block.key)) return { kind: "placeholder", fingerprint: null, bits };
      return { kind, fingerprint: wrapFingerprint(block.key), bits };
    }
    case "stream": {
      const { name, extra, nonce, compressed, checksumType } = block.start;
      return {
        name: bytesToText(name),
        encrypted: nonce !== undefined,
        compressed,
        hidden: nonce !== undefined && HIDDEN_NAME.marks(extra),
        checksum: CHECKSUM_NAMES[checksumType],
        nonce: nonce ? hex(nonce) : null,
        extraHex: hex(extra),
      };
    }
    case "data":
      return { size: block.size };
    case "end":
      return { stored: hex(block.checksum), computed: hex(computedChecksum) || null };
    case "error":
      return { message: bytesToText(block.message) };
    case "seal-open": {
      const signer = decodeSigner(block.signer);
      return { signed: block.signer.length > 0, signer: signer ? fingerprint(signer) : null };
    }
    case "seal-close": {
      const { commitments, transcript, signature } = block.seal;
      const keys = Math.floor(commitments.length / DIGEST_SIZE);
      return { keys, transcript: hex(transcript), signature: hex(signature) || null };
    }
    default:
      return indexFields(block);
  }
}

interface InspectionHooks {
  /** Called with each fault that the inspection goes on past. */
  onFault?: (fault: EstreamError) => void;
  signers: KeyObject[];
  onBlock: (block: BlockInfo) => void;
  /**
   * Called for each stream just after its start block. The stream has its real name if that was hidden and
   * the key is open.
   */
  onStream?: (stream: OpenStream) => void;
  /**
   * Called with each fault after which the next block must be searched for, and with a few bytes from
   * where it lies.
   */
  onStop?: (fault: EstreamError, bytes: Buffer) => void;
  /** Called with the range of bytes that such a search passed over. */
  onGap?: (range: ByteRange) => void;
  onForeign?: (range: ByteRange) => void;
}

export async function inspectSource(
  source: Source,
  keyring: Keyring,
  hooks: InspectionHooks,
): Promise<void> {
  let dumpOffset = 0;
  const recovery: Recovery = await Recovery.open(source, keyring, {
    signers: hooks.signers,
    onForeign: (range) => hooks.onForeign?.(range),
    onBlock: (block) => {
      const { offset, id, length } = block;
      const type = indexBlockKind(block) ?? block.kind;
      const fields = fieldsOf(block, recovery.cursor.scanner.computedChecksum);
      if (!recovery.cursor.isOlderDump) return hooks.onBlock({ offset, id, type, length, fields });
      // An older MinIO dump is one bare encrypted stream, which we read by adding blocks around it. Those
      // blocks are not in the file, so only the stream and its data are reported.
      if (type !== "stream" && type !== "data") return;
      const size = block.kind === "data" ? block.size : 0;
      hooks.onBlock({ offset: dumpOffset, id, type, length: size, fields });
      dumpOffset += size;
    },
  });
  let first: EstreamError | undefined;
  await recovery.run({
    read: async (stream) => {
      hooks.onStream?.(stream);
      await checkStream(stream);
      recovery.streamEnded(stream);
    },
    passes: (fault) => {
      first ??= fault;
      hooks.onFault?.(fault);
      return true;
    },
    stopped: async (fault, search) => {
      first ??= fault;
      hooks.onStop?.(fault, recovery.cursor.scanner.context());
      const gap = await search();
      if (gap.found) hooks.onFault?.(fault);
      if (gap.end > gap.start) hooks.onGap?.(gap);
      return gap.found;
    },
  });
  if (first) throw first;
}

export interface InspectOptions extends ReadOptions {
  /** Called with each fault that the inspection goes on past. */
  onFault?: (fault: EstreamError) => void;
}

/**
 * Calls `onBlock` for every block, and checks all that the keys allow. It goes on past a fault
 * wherever it can, and in the end rejects with the first one.
 */
export function inspect(
  input: Input,
  onBlock: (block: BlockInfo) => void,
  options: InspectOptions = {},
): Promise<void> {
  return Job.run(options as JobOptions, { type: "InspectOptions", input }, async (job) => {
    if (typeof onBlock !== "function")
      throw new EstreamError("usage", "inspect takes a function to call for each block");
    const [keyring, signers] = [job.keyring(options), requiredSigners(options)];
    const { source } = await job.open(callerStream(input));
    await inspectSource(source, keyring, { signers, onFault: options.onFault, onBlock });
  });
}
