// Defines the blocks that an archive is made of: their ids, their decoded forms and their size
// limits. docs/format.md describes the format.
import { EstreamError } from "../errors.js";
import { startsWith } from "../text/bytes.js";
import { encodeFields, type Field, FieldReader } from "./fields.js";

/**
 * The longest block that the format allows. Only data blocks and skippable blocks may be this long,
 * because they are read piece by piece and never held in memory.
 */
export const MAX_BLOCK_LENGTH = 0xffffffff;

/** The size limit for a block that is held in memory as a whole. */
export const MAX_BUFFERED_BLOCK = 16 << 20;

export const MAX_NAME_BYTES = 64 << 10;

export const MAX_RSA_BITS = 16384;

/**
 * The size limit for an RSA public key, wrapped key or signature. It fits the largest RSA modulus
 * that we accept, plus the bytes that DER encoding adds.
 */
export const MAX_KEY_FIELD_BYTES = MAX_RSA_BITS / 8 + 64;

/** The size limit for a wrap (a data key encrypted for one recipient) of any kind but RSA. */
export const MAX_WRAP_BYTES = 64 << 10;

export const MAX_RECIPIENTS_PER_KEY = 4096;

/**
 * The most data keys that a sealed archive may have. The seal's closing block holds 64 bytes for
 * each key, and must fit within `MAX_BUFFERED_BLOCK`.
 */
export const MAX_SEALED_KEYS = 250_000;

/** The version that every `Marker` writes, and the only version that it reads. */
const VERSION = 1;

/** Returns the error for a record whose version is unknown. `what` names the record. */
export function newerVersionError(what: string): EstreamError {
  return new EstreamError("unsupported", `${what} is of a version that this release cannot read`, {
    hint: "a newer estream may have written this archive",
  });
}

/**
 * A marker is the name and version at the start of each record that we add to MinIO's base format.
 * It tells our records apart from each other, and from the bytes of other programs.
 */
export class Marker {
  readonly fields: Field[];
  private readonly prefix: Buffer;

  constructor(private readonly name: string) {
    this.fields = [{ str: Buffer.from(name) }, VERSION];
    this.prefix = encodeFields(this.fields.slice(0, 1));
  }

  /** Returns whether `bytes` hold this marker's name at the position `at`. */
  marks(bytes: Buffer, at = 0): boolean {
    return startsWith(bytes, this.prefix, at);
  }

  /**
   * Returns a reader for the fields that follow the marker in `bytes`. Throws if the marker's
   * version is unknown.
   */
  open(bytes: Buffer): FieldReader {
    const reader = new FieldReader(bytes, this.prefix.length);
    if (reader.integer("version") !== VERSION) throw newerVersionError(`the ${this.name} record`);
    return reader;
  }
}

export const MAJOR_VERSION = 2;
export const MINOR_VERSION = 1;
export const DATA_KEY_SIZE = 32;
export const DIGEST_SIZE = 32;

export const BlockId = {
  plainKey: 1,
  wrappedKey: 2,
  encryptedStream: 3,
  plainStream: 4,
  data: 5,
  end: 6,
  eof: 7,
  error: 8,
  compressedPlainStream: 9,
  compressedEncryptedStream: 10,
  /**
   * The id of every block that we add to the base format. Other readers skip it, as they do any
   * negative id. The `Marker` at the start of the block says which addition it is.
   */
  addition: -27,
} as const;

export const RECIPIENT = new Marker("estream/recipient");
export const WRAP = new Marker("estream/wrap");
export const SEAL_OPEN = new Marker("estream/seal-open");
export const SEAL_CLOSE = new Marker("estream/seal-close");

/** A wrap: a data key that is encrypted for one recipient. */
export interface WrappedKey {
  /** The kind of recipient. It is always "rsa" in the blocks of the base format. */
  kind: string;
  /**
   * The recipient's public key. It is PKCS#1 DER for RSA, and empty for a kind of recipient that
   * has no public key.
   */
  publicKey: Buffer;
  wrapped: Buffer;
  /** A MAC which shows that someone who held the data key listed this recipient. */
  voucher?: Buffer;
  /** The block that this wrap was read from, kept so that it can be copied byte for byte. */
  block?: Framed;
}

/** The fields of the block that starts a stream. */
export interface StreamStart {
  name: Buffer;
  extra: Buffer;
  checksumType: number;
  compressed: boolean;
  /** The nonce is present if, and only if, the stream is encrypted. */
  nonce: Buffer | undefined;
  /**
   * True if the block's id says that the stream is not encrypted, but its fields end with what
   * looks like a nonce. That suggests that the id is damaged.
   */
  strayNonce?: boolean;
}

/** The fields of the seal's closing block. seal.ts computes and checks them. */
export interface SealClose {
  commitments: Buffer;
  transcript: Buffer;
  macs: Buffer;
  signature: Buffer;
}

/**
 * A block as bytes: `raw` is the whole block, and `body` is the part after its id and length. If
 * the block's payload is read piece by piece, both stop where the payload starts.
 */
export interface Framed {
  id: number;
  raw: Buffer;
  body: Buffer;
}

export type BlockContent =
  | { kind: "header"; major: number; minor: number }
  | { kind: "plain-key"; secret: Buffer }
  | { kind: "wrapped-key" | "recipient"; key: WrappedKey }
  | { kind: "stream"; start: StreamStart }
  | { kind: "data"; size: number }
  /**
   * Any bytes that follow the data field inside a data block. A later minor version of the format
   * may put more fields there.
   */
  | { kind: "data-tail" }
  | { kind: "end"; checksum: Buffer }
  | { kind: "eof" }
  | { kind: "error"; message: Buffer }
  | { kind: "seal-open"; signer: Buffer }
  | { kind: "seal-close"; seal: SealClose }
  | { kind: "skippable" };

/** A parsed block. `offset` is its position in the archive, and `length` is its body's length. */
export type Block = BlockContent & Framed & { offset: number; length: number };

/**
 * Returns whether `block` introduces a new data key. Any further recipients of that key follow in
 * "recipient" blocks, for which this returns false.
 */
export function isKeyBlock(
  block: Block | undefined,
): block is Block & { kind: "plain-key" | "wrapped-key" } {
  return block?.kind === "plain-key" || block?.kind === "wrapped-key";
}
