import { bytesToText } from "./bytes.js";

function decodeUtf16(bytes: Buffer, littleEndian: boolean): string {
  const units = Buffer.from(bytes.subarray(0, bytes.length & ~1));
  return (littleEndian ? units : units.swap16()).toString("utf16le");
}

function decodeUtf32(bytes: Buffer, littleEndian: boolean): string {
  let text = "";
  for (let at = 0; at + 4 <= bytes.length; at += 4) {
    const code = littleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
    text += String.fromCodePoint(code > 0x10ffff ? 0xfffd : code);
  }
  return text;
}

/** Without a byte-order mark, UTF-16 shows in zero bytes that favour odd or even positions. */
function guessUtf16(bytes: Buffer): string | undefined {
  const zeros = [0, 0];
  const sample = bytes.subarray(0, 4096);
  sample.forEach((byte, at) => (zeros[at % 2] += byte === 0 ? 1 : 0));
  const [even, odd] = zeros;
  const lopsided = Math.abs(odd - even) > sample.length / 4;
  return lopsided && bytes.length % 2 === 0 ? decodeUtf16(bytes, odd > even) : undefined;
}

/** Decodes a file that a person saved: UTF-8 (stray bytes kept), UTF-16 or UTF-32. */
export function decodeTextFile(bytes: Buffer, { nulSeparated = false } = {}): string {
  const mark = bytes.toString("hex", 0, 4);
  if (mark === "fffe0000") return decodeUtf32(bytes.subarray(4), true);
  if (mark === "0000feff") return decodeUtf32(bytes.subarray(4), false);
  if (mark.startsWith("fffe")) return decodeUtf16(bytes.subarray(2), true);
  if (mark.startsWith("feff")) return decodeUtf16(bytes.subarray(2), false);
  if (mark.startsWith("efbbbf")) return bytesToText(bytes.subarray(3));
  return (nulSeparated ? undefined : guessUtf16(bytes)) ?? bytesToText(bytes);
}
