import { Marker } from "./marker.js";

export const MAJOR_VERSION = 2;
export const MINOR_VERSION = 1;
export const DATA_KEY_SIZE = 32;
export const NONCE_SIZE = 8;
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
