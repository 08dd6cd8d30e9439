// Decodes the body of a block into its fields, and checks the fields against our size limits.
import { CHECKSUM_NAMES } from "../codec/checksums.js";
import { NONCE_SIZE } from "../codec/cipher.js";
import { EstreamError } from "../errors.js";
import { ownCopy } from "../text/bytes.js";
import {
  type BlockContent,
  BlockId,
  DATA_KEY_SIZE,
  DIGEST_SIZE,
  MAX_KEY_FIELD_BYTES,
  MAX_NAME_BYTES,
  MAX_RSA_BITS,
  MAX_WRAP_BYTES,
  RECIPIENT,
  SEAL_CLOSE,
  SEAL_OPEN,
  type SealClose,
  type StreamStart,
  WRAP,
  type WrappedKey,
} from "./blocks.js";
import { FieldReader } from "./fields.js";

/** Returns `name`, or throws if it is longer than 64 KiB. */
export function checkNameLength(name: Buffer): Buffer {
  if (name.length <= MAX_NAME_BYTES) return name;
  throw new EstreamError("too-large", `a name of ${name.length} bytes is past the limit of 64 KiB`);
}

function keyField(fields: FieldReader, name: string): Buffer {
  const value = fields.bin(name);
  if (value.length <= MAX_KEY_FIELD_BYTES) return value;
  throw new EstreamError("too-large", `a ${name} is past the limit of ${MAX_RSA_BITS} bits`);
}

function wrappedKey(fields: FieldReader): WrappedKey {
  return {
    kind: "rsa",
    publicKey: keyField(fields, "public key"),
    wrapped: keyField(fields, "wrapped key"),
    voucher: fields.optionalBin(DIGEST_SIZE),
  };
}

function otherWrap(fields: FieldReader): WrappedKey {
  // The kind is limited to a few safe characters, because it is printed on terminals and passed to
  // the user's unwrap command in an environment variable.
  const kind = fields.str("kind").toString("latin1");
  if (kind === "rsa" || !/^[a-z][a-z0-9-]{0,31}$/.test(kind)) {
    throw new EstreamError("malformed", "a wrap's kind is invalid");
  }
  const [publicKey, wrapped] = [fields.bin("public key"), fields.bin("wrapped key")];
  if (Math.max(publicKey.length, wrapped.length) > MAX_WRAP_BYTES) {
    throw new EstreamError("too-large", "a wrap is past the limit of 64 KiB");
  }
  return { kind, publicKey, wrapped, voucher: fields.optionalBin(DIGEST_SIZE) };
}

/** Decodes the body of a stream's start block. Throws if a field is invalid or unsupported. */
export function decodeStreamStart(id: number, body: Buffer): StreamStart {
  const fields = new FieldReader(body);
  const name = checkNameLength(fields.str("name"));
  const extra = fields.bin("extra");
  const checksumType = fields.integer("checksum type");
  if (CHECKSUM_NAMES[checksumType] === undefined) {
    throw new EstreamError("unsupported", `unknown checksum type ${checksumType}`);
  }
  const encrypted = id === BlockId.encryptedStream || id === BlockId.compressedEncryptedStream;
  const nonce = encrypted ? fields.bin("nonce", NONCE_SIZE) : undefined;
  const strayNonce = !encrypted && fields.optionalBin(NONCE_SIZE) !== undefined;
  const compressed = id >= BlockId.compressedPlainStream;
  return { name, extra, checksumType, nonce, strayNonce, compressed };
}

function sealClose(fields: FieldReader): SealClose {
  return {
    commitments: fields.bin("commitments"),
    transcript: fields.bin("transcript", DIGEST_SIZE),
    macs: fields.bin("MACs"),
    signature: keyField(fields, "signature"),
  };
}

/** Decodes a block that we add to the base format. Any other marker is reported as skippable. */
function addition(body: Buffer): BlockContent {
  if (RECIPIENT.marks(body)) return { kind: "recipient", key: wrappedKey(RECIPIENT.open(body)) };
  if (WRAP.marks(body)) return { kind: "recipient", key: otherWrap(WRAP.open(body)) };
  if (SEAL_OPEN.marks(body)) {
    return { kind: "seal-open", signer: keyField(SEAL_OPEN.open(body), "signer's key") };
  }
  if (SEAL_CLOSE.marks(body)) return { kind: "seal-close", seal: sealClose(SEAL_CLOSE.open(body)) };
  return { kind: "skippable" };
}

/**
 * Decodes the body of a block that is held in memory. That is every block except data blocks and
 * the skippable blocks of other programs. Throws if the body is invalid.
 */
export function decodeBody(id: number, body: Buffer): BlockContent {
  const fields = new FieldReader(body);
  switch (id) {
    case BlockId.plainKey:
      // The key is copied because it is kept for longer than its block. A slice would keep the
      // whole block in memory, and a block may be padded to a large size.
      return { kind: "plain-key", secret: ownCopy(fields.bin("plain key", DATA_KEY_SIZE)) };
    case BlockId.wrappedKey:
      return { kind: "wrapped-key", key: wrappedKey(fields) };
    case BlockId.end:
      return { kind: "end", checksum: fields.bin("checksum") };
    case BlockId.eof:
      return { kind: "eof" };
    case BlockId.error:
      return { kind: "error", message: fields.str("message") };
    case BlockId.addition:
      return addition(body);
    default:
      return { kind: "stream", start: decodeStreamStart(id, body) };
  }
}
