import { createHmac, hkdfSync, timingSafeEqual } from "node:crypto";
import { gcmDecrypt, gcmEncrypt, NONCE_SIZE } from "../codec/cipher.js";
import { EstreamError } from "../errors.js";
import { Marker, type WrappedKey } from "./blocks.js";
import { checkNameLength } from "./decode.js";
import { encodeFields, FieldReader } from "./fields.js";

type Purpose = "commitment" | "seal-mac" | "hidden-name" | "voucher";

/** 32 bytes from a data key, independent for each purpose. */
export function derive(dataKey: Buffer, purpose: Purpose): Buffer {
  return Buffer.from(hkdfSync("sha256", dataKey, "", `estream/v1/${purpose}`, 32));
}

// Anyone can list a recipient in an archive. A voucher shows that a holder of the data key did.

function voucherFor({ kind, publicKey, wrapped }: WrappedKey, dataKey: Buffer): Buffer {
  const message = encodeFields([{ str: Buffer.from(kind) }, publicKey, wrapped]);
  return createHmac("sha256", derive(dataKey, "voucher")).update(message).digest();
}

export function vouchFor(wrap: WrappedKey, dataKey: Buffer): WrappedKey {
  const { kind, publicKey, wrapped } = wrap;
  return { kind, publicKey, wrapped, voucher: voucherFor(wrap, dataKey) };
}

export function isVouchedFor(wrap: WrappedKey, dataKey: Buffer): boolean {
  return wrap.voucher !== undefined && timingSafeEqual(wrap.voucher, voucherFor(wrap, dataKey));
}

export const HIDDEN_NAME = new Marker("estream/hidden-name");

/** Padding blurs the length of a name. */
const PAD_TO = 64;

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

export function hideLabel(real: Label, ordinal: number, dataKey: Buffer, nonce: Buffer): Label {
  const name = Buffer.from(String(ordinal));
  const fields = encodeFields([{ str: real.name }, real.extra]);
  const padded = Buffer.concat([fields], Math.ceil(fields.length / PAD_TO) * PAD_TO);
  const encrypted = Buffer.concat(gcmEncrypt(...keyAndIv(dataKey, nonce), name, padded));
  return { name, extra: encodeFields([...HIDDEN_NAME.fields, encrypted]) };
}

export function revealLabel(shown: Label, dataKey: Buffer, nonce: Buffer): Label {
  const encrypted = HIDDEN_NAME.open(shown.extra).bin("hidden name");
  const plaintext = gcmDecrypt(...keyAndIv(dataKey, nonce), shown.name, encrypted);
  if (plaintext === undefined) {
    throw new EstreamError("not-authentic", "a hidden name was changed or damaged");
  }
  const fields = new FieldReader(plaintext);
  return { name: checkNameLength(fields.str("hidden name")), extra: fields.bin("hidden extra") };
}
