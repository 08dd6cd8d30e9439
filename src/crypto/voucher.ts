// Anyone can list a recipient in an archive. A voucher shows that a holder of the data key did.
import { createHmac, timingSafeEqual } from "node:crypto";
import type { WrappedKey } from "../format/blocks.js";
import { encodeFields } from "../format/fields.js";
import { derive } from "./derive.js";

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
