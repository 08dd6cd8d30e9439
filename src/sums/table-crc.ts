import { lazy } from "../lazy.js";

const CASTAGNOLI = 0x82f63b78;

/** Four tables: what a byte adds to the sum when none, one, two or three bytes follow it. */
const tables = lazy((): Int32Array => {
  const table = new Int32Array(1024);
  for (let index = 0; index < table.length; index++) {
    let sum = index < 256 ? index : table[index - 256];
    for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (sum & 1 ? CASTAGNOLI : 0);
    table[index] = sum;
  }
  return table;
});

/** CRC-32C in plain JavaScript, for wherever the native package does not load. */
export function tableCrc32c(bytes: Buffer): number {
  const table = tables();
  let [sum, at] = [-1, 0];
  for (; at + 4 <= bytes.length; at += 4) {
    sum ^= bytes.readInt32LE(at);
    sum =
      table[768 + (sum & 255)] ^
      table[512 + ((sum >>> 8) & 255)] ^
      table[256 + ((sum >>> 16) & 255)] ^
      table[sum >>> 24];
  }
  for (; at < bytes.length; at++) sum = (sum >>> 8) ^ table[(sum ^ bytes[at]) & 255];
  return ~sum >>> 0;
}
