import { hkdfSync } from "node:crypto";

type Purpose = "commitment" | "seal-mac" | "hidden-name" | "voucher";

/** 32 bytes from a data key, independent for each purpose. */
export function derive(dataKey: Buffer, purpose: Purpose): Buffer {
  return Buffer.from(hkdfSync("sha256", dataKey, "", `estream/v1/${purpose}`, 32));
}
