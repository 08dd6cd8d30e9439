import { EstreamError } from "../errors.js";
import { startsWith } from "../text/bytes.js";
import { encodeFields, type Field, FieldReader } from "./fields.js";

/** The format's own limit. Data and skippable blocks stream, so they may reach it. */
export const MAX_BLOCK_LENGTH = 0xffffffff;

/** Any block that is held in memory. */
export const MAX_BUFFERED_BLOCK = 16 << 20;

export const MAX_NAME_BYTES = 64 << 10;

export const MAX_RSA_BITS = 16384;

/** A public key, wrapped key or signature of the largest modulus, with room for DER framing. */
export const MAX_KEY_FIELD_BYTES = MAX_RSA_BITS / 8 + 64;

/** A wrap of any kind but RSA. */
export const MAX_WRAP_BYTES = 64 << 10;

export const MAX_RECIPIENTS_PER_KEY = 4096;

/** The seal's closing block holds 64 bytes a key, and must fit in a buffered block. */
export const MAX_SEALED_KEYS = 250_000;

const VERSION = 1;

export function newerVersionError(what: string): EstreamError {
  return new EstreamError("unsupported", `${what} is of a version that this release cannot read`, {
    hint: "a newer estream may have written this archive",
  });
}

/** The name and version that start each of our additions, and tell it from anyone else's bytes. */
export class Marker {
  readonly fields: Field[];
  private readonly prefix: Buffer;

  constructor(private readonly name: string) {
    this.fields = [{ str: Buffer.from(name) }, VERSION];
    this.prefix = encodeFields(this.fields.slice(0, 1));
  }

  marks(bytes: Buffer, at = 0): boolean {
    return startsWith(bytes, this.prefix, at);
  }

  /** The fields after the marker. */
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
  /** The skippable id that our additions share. A marker tells them apart. */
  addition: -27,
} as const;

export const RECIPIENT = new Marker("estream/recipient");
export const WRAP = new Marker("estream/wrap");
export const SEAL_OPEN = new Marker("estream/seal-open");
export const SEAL_CLOSE = new Marker("estream/seal-close");

export interface WrappedKey {
  /** "rsa" in the base format's blocks. */
  kind: string;
  /** PKCS#1 DER for RSA, and empty for a kind that has none. */
  publicKey: Buffer;
  wrapped: Buffer;
  voucher?: Buffer;
  /** The block that it was read from, to copy it by. */
  block?: Framed;
}

export interface StreamStart {
  name: Buffer;
  extra: Buffer;
  checksumType: number;
  compressed: boolean;
  /** Present if, and only if, the stream is encrypted. */
  nonce: Buffer | undefined;
  /** The id says unencrypted, but what looks like a nonce follows the fields. */
  strayNonce?: boolean;
}

export interface SealClose {
  commitments: Buffer;
  transcript: Buffer;
  macs: Buffer;
  signature: Buffer;
}

/** A block's bytes. For one with a streamed payload, `raw` and `body` stop where that starts. */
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
  /** Fields after a data block's bin, which a later minor version may add. */
  | { kind: "data-tail" }
  | { kind: "end"; checksum: Buffer }
  | { kind: "eof" }
  | { kind: "error"; message: Buffer }
  | { kind: "seal-open"; signer: Buffer }
  | { kind: "seal-close"; seal: SealClose }
  | { kind: "skippable" };

export type Block = BlockContent & Framed & { offset: number; length: number };

/** Whether a new data key starts here. Further recipients of that key follow in blocks of their own. */
export function isKeyBlock(
  block: Block | undefined,
): block is Block & { kind: "plain-key" | "wrapped-key" } {
  return block?.kind === "plain-key" || block?.kind === "wrapped-key";
}
