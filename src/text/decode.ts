import { bytesToText, EMPTY } from "./bytes.js";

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

type Encoding = [markSize: number, unitSize: 1 | 2 | 4, littleEndian?: boolean];

const MARKS: [hex: string, Encoding][] = [
  ["fffe0000", [4, 4, true]],
  ["0000feff", [4, 4, false]],
  ["fffe", [2, 2, true]],
  ["feff", [2, 2, false]],
  ["efbbbf", [3, 1]],
];

/** Without a byte-order mark, UTF-16 shows in zero bytes that favour odd or even positions. */
function guessUtf16(bytes: Buffer): Encoding | undefined {
  const zeros = [0, 0];
  const sample = bytes.subarray(0, 4096);
  sample.forEach((byte, at) => (zeros[at % 2] += byte === 0 ? 1 : 0));
  const [even, odd] = zeros;
  const lopsided = Math.abs(odd - even) > sample.length / 4;
  return lopsided && bytes.length % 2 === 0 ? [0, 2, odd > even] : undefined;
}

/** Decodes a file that a person saved: UTF-8 (stray bytes kept), UTF-16 or UTF-32. */
export class TextFileDecoder {
  private encoding: Encoding | undefined;
  private held = EMPTY;

  constructor(private readonly nulSeparated = false) {}

  /** Each piece but the last must be a multiple of 4 bytes long. */
  decode(piece: Buffer, last: boolean): string {
    const start = this.encoding ? 0 : (this.encoding = this.detect(piece))[0];
    const [, unitSize, littleEndian = false] = this.encoding;
    const fresh = piece.subarray(start);
    if (unitSize > 1) return (unitSize === 2 ? decodeUtf16 : decodeUtf32)(fresh, littleEndian);
    const bytes = this.held.length > 0 ? Buffer.concat([this.held, fresh]) : fresh;
    // The last character may go on in the next piece.
    const lead = last ? -1 : bytes.subarray(-3).findLastIndex((byte) => byte >= 0xc0);
    const end = lead < 0 ? bytes.length : bytes.length - 3 + lead;
    this.held = bytes.subarray(end);
    return bytesToText(bytes.subarray(0, end));
  }

  private detect(bytes: Buffer): Encoding {
    const head = bytes.toString("hex", 0, 4);
    const marked = MARKS.find(([mark]) => head.startsWith(mark))?.[1];
    return marked ?? (this.nulSeparated ? undefined : guessUtf16(bytes)) ?? [0, 1];
  }
}

export function decodeTextFile(bytes: Buffer): string {
  return new TextFileDecoder().decode(bytes, true);
}
