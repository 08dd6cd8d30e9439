// Holds the uses of a data key other than encrypting content: deriving subkeys, vouching for
// recipients, and hiding the names of streams.
import { createHmac, hkdfSync, timingSafeEqual } from "node:crypto";
import { gcmDecrypt, gcmEncrypt, NONCE_SIZE } from "../codec/cipher.js";
import { EstreamError } from "../errors.js";
import { Marker, type WrappedKey } from "./blocks.js";
import { checkNameLength } from "./decode.js";
import { encodeFields, FieldReader } from "./fields.js";

type Purpose = "commitment" | "seal-mac" | "hidden-name" | "voucher";

/** Derives a 32-byte subkey from a data key. The subkeys of different purposes are independent. */
export function derive(dataKey: Buffer, purpose: Purpose): Buffer {
  return Buffer.from(hkdfSync("sha256", dataKey, "", `estream/v1/${purpose}`, 32));
}

// Anyone can add a recipient to an archive's list. A voucher is a MAC on the recipient's wrap,
// which shows that the recipient was added by someone who held the data key.

function voucherFor({ kind, publicKey, wrapped }: WrappedKey, dataKey: Buffer): Buffer {
  const message = encodeFields([{ str: Buffer.from(kind) }, publicKey, wrapped]);
  return createHmac("sha256", derive(dataKey, "voucher")).update(message).digest();
}

/** Returns a copy of `wrap` with a voucher that is made with `dataKey`. */
export function vouchFor(wrap: WrappedKey, dataKey: Buffer): WrappedKey {
  const { kind, publicKey, wrapped } = wrap;
  return { kind, publicKey, wrapped, voucher: voucherFor(wrap, dataKey) };
}

/** Returns whether `wrap` has a voucher, and that voucher was made with `dataKey`. */
export function isVouchedFor(wrap: WrappedKey, dataKey: Buffer): boolean {
  return wrap.voucher !== undefined && timingSafeEqual(wrap.voucher, voucherFor(wrap, dataKey));
}

export const HIDDEN_NAME = new Marker("estream/hidden-name");

/**
 * A hidden name and its extra are padded to a multiple of this many bytes, so that the archive does
 * not show their exact length.
 */
const PAD_TO = 64;

/** The name and the extra (metadata) field of a stream's start block. */
interface Label {
  name: Buffer;
  extra: Buffer;
}

const derivedKeys = new WeakMap<Buffer, Buffer>();

function keyAndIv(dataKey: Buffer, nonce: Buffer): [Buffer, Buffer] {
  const key = derivedKeys.get(dataKey) ?? derive(dataKey, "hidden-name");
  derivedKeys.set(dataKey, key);
  return [key, Buffer.concat([nonce], NONCE_SIZE + 4)];
}

/**
 * Returns the name and extra to store for a stream whose real name and extra must be hidden. The
 * stored name is the stream's number, and the stored extra holds the real pair, encrypted.
 */
export function hideLabel(real: Label, ordinal: number, dataKey: Buffer, nonce: Buffer): Label {
  const name = Buffer.from(String(ordinal));
  const fields = encodeFields([{ str: real.name }, real.extra]);
  const padded = Buffer.concat([fields], Math.ceil(fields.length / PAD_TO) * PAD_TO);
  const encrypted = Buffer.concat(gcmEncrypt(...keyAndIv(dataKey, nonce), name, padded));
  return { name, extra: encodeFields([...HIDDEN_NAME.fields, encrypted]) };
}

/**
 * Decrypts the real name and extra from a pair that `hideLabel` made. Throws a "not-authentic"
 * error if the pair was changed.
 */
export function revealLabel(shown: Label, dataKey: Buffer, nonce: Buffer): Label {
  const encrypted = HIDDEN_NAME.open(shown.extra).bin("hidden name");
  const plaintext = gcmDecrypt(...keyAndIv(dataKey, nonce), shown.name, encrypted);
  if (plaintext === undefined) {
    throw new EstreamError("not-authentic", "a hidden name was changed or damaged");
  }
  const fields = new FieldReader(plaintext);
  return { name: checkNameLength(fields.str("hidden name")), extra: fields.bin("hidden extra") };
}
