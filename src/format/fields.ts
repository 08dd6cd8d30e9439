// Reads and writes the three msgpack types that blocks are made of: integers, "bin" (bytes) and
// "str" (text). The msgpack package cannot do this job, because a bin of 4 GiB must be read piece
// by piece, and a name is a str that need not be valid UTF-8.
import { EstreamError } from "../errors.js";

/** A value to encode: a number becomes an integer, a Buffer a bin, and `{ str }` a str. */
export type Field = number | Buffer | { str: Buffer };

const BIN8 = 0xc4;
const UINT8 = 0xcc;
const INT8 = 0xd0;
const STR8 = 0xd9;
const FIXSTR = 0xa0;

/**
 * Returns the encoded size of an integer whose first byte is `lead`, or 0 if no integer starts with
 * that byte.
 */
export function integerWidth(lead: number): number {
  if (lead < 0x80 || lead >= 0xe0) return 1;
  return lead >= UINT8 && lead < INT8 + 4 ? 1 + (1 << (lead & 3)) : 0;
}

/** Decodes the integer at `at`. The caller must have checked that a whole integer is there. */
export function readInteger(bytes: Buffer, at: number): number {
  const lead = bytes[at];
  if (lead < 0x80) return lead;
  if (lead >= 0xe0) return lead - 0x100;
  const size = 1 << (lead & 3);
  if (lead >= INT8) {
    return size === 8
      ? bytes.readInt32BE(at + 1) * 2 ** 32 + bytes.readUInt32BE(at + 5)
      : bytes.readIntBE(at + 1, size);
  }
  return size === 8
    ? bytes.readUInt32BE(at + 1) * 2 ** 32 + bytes.readUInt32BE(at + 5)
    : bytes.readUIntBE(at + 1, size);
}

function sizedHeadWidth(lead: number, family: number): number {
  return lead >= family && lead < family + 3 ? 1 + (1 << (lead - family)) : 0;
}

/**
 * Returns the size of a bin header whose first byte is `lead`, or 0 if no bin starts with that
 * byte.
 */
export function binHeadWidth(lead: number): number {
  return sizedHeadWidth(lead, BIN8);
}

function strHeadWidth(lead: number): number {
  return (lead & 0xe0) === FIXSTR ? 1 : sizedHeadWidth(lead, STR8);
}

/** Returns the length stored in the bin or str header at `at`, which is `width` bytes long. */
export function readLength(bytes: Buffer, at: number, width: number): number {
  return width === 1 ? bytes[at] - FIXSTR : bytes.readUIntBE(at + 1, width - 1);
}

/** Returns the position just after the field at `at`, or NaN if no field of this type is there. */
export function fieldEnd(bytes: Buffer, at: number, type: "integer" | "bin" | "str"): number {
  const lead = bytes[at];
  if (type === "integer") return at + (integerWidth(lead) || NaN);
  const width = type === "bin" ? binHeadWidth(lead) : strHeadWidth(lead);
  return width > 0 && at + width <= bytes.length ? at + width + readLength(bytes, at, width) : NaN;
}

/**
 * Reads the fields of a block's body one after another, and ignores any bytes after the last field
 * that is asked for. A read throws a "malformed" error if the field is missing or of the wrong
 * type. Its `name` argument names the field in that error.
 */
export class FieldReader {
  constructor(
    private readonly bytes: Buffer,
    private at = 0,
  ) {}

  get isAtEnd(): boolean {
    return this.at === this.bytes.length;
  }

  integer(name: string): number {
    const start = this.pass(name, integerWidth(this.bytes[this.at]));
    return readInteger(this.bytes, start);
  }

  bin(name: string, exactLength?: number): Buffer {
    const value = this.sized(name, binHeadWidth(this.bytes[this.at]));
    if (exactLength !== undefined && value.length !== exactLength) {
      throw new EstreamError(
        "malformed",
        `a ${name} has ${value.length} bytes, not ${exactLength}`,
      );
    }
    return value;
  }

  /**
   * Reads the next field if it is a bin of exactly `length` bytes, and otherwise returns undefined.
   * A mismatch is no error, because another program may put any field in this place.
   */
  optionalBin(length: number): Buffer | undefined {
    const { bytes, at } = this;
    const fits = bytes[at] === BIN8 && bytes[at + 1] === length && at + 2 + length <= bytes.length;
    return fits ? this.bin("optional") : undefined;
  }

  str(name: string): Buffer {
    return this.sized(name, strHeadWidth(this.bytes[this.at]));
  }

  private sized(name: string, headWidth: number): Buffer {
    const length = readLength(this.bytes, this.pass(name, headWidth), headWidth);
    const start = length === 0 ? this.at : this.pass(name, length);
    return this.bytes.subarray(start, this.at);
  }

  /** Moves past `width` bytes, and returns the position at which they start. */
  private pass(name: string, width: number): number {
    const start = this.at;
    this.at += width;
    if (width === 0 || this.at > this.bytes.length) {
      throw new EstreamError("malformed", `a block's ${name} field is missing or invalid`);
    }
    return start;
  }
}

/**
 * Returns the size of a header that holds `value`: one type byte, plus the fewest of 1, 2 or 4
 * bytes that `value` fits in.
 */
export function headWidth(value: number): number {
  return value < 0x100 ? 2 : value < 0x10000 ? 3 : 5;
}

/** Writes the low `size` bytes of `value`, up to 4. Buffer's own methods spend most of their time on checks. */
function writeBigEndian(target: Buffer, start: number, value: number, size: number): number {
  for (let at = 0; at < size; at++) target[start + at] = value >>> (8 * (size - 1 - at));
  return start + size;
}

/** Writes an integer as 8 big-endian bytes, without the cost of a bigint, and returns the position after it. */
export function write64(target: Buffer, at: number, value: number): number {
  writeBigEndian(target, at, Math.floor(value / 2 ** 32), 4);
  return writeBigEndian(target, at + 4, value, 4);
}

function writeHead(target: Buffer, at: number, family: number, value: number): number {
  const size = headWidth(value) - 1;
  target[at] = family + (size >> 1);
  return writeBigEndian(target, at + 1, value, size);
}

/** Writes the header of a bin of `length` bytes, and returns the position after the header. */
export function writeBinHead(target: Buffer, at: number, length: number): number {
  return writeHead(target, at, BIN8, length);
}

function isWide(value: number): boolean {
  return value < -32 || value >= 2 ** 32;
}

/** Returns how many bytes `writeFields` writes for `fields`. */
export function fieldsWidth(fields: Field[]): number {
  let total = 0;
  for (const field of fields) {
    if (typeof field === "number") total += isWide(field) ? 9 : field < 0x80 ? 1 : headWidth(field);
    else if (field instanceof Uint8Array) total += headWidth(field.length) + field.length;
    else total += (field.str.length < 32 ? 1 : headWidth(field.str.length)) + field.str.length;
  }
  return total;
}

/** Writes an integer field, which takes at most 9 bytes, and returns the position after it. */
export function writeInteger(target: Buffer, at: number, value: number): number {
  if (isWide(value)) {
    target[at] = INT8 + 3;
    return write64(target, at + 1, value);
  }
  if (value >= 0x80) return writeHead(target, at, UINT8, value);
  target[at] = value;
  return at + 1;
}

/** Writes the header of a str of `length` bytes, and returns the position after the header. */
export function writeStrHead(target: Buffer, at: number, length: number): number {
  if (length >= 32) return writeHead(target, at, STR8, length);
  target[at] = FIXSTR + length;
  return at + 1;
}

/** Writes each field in its shortest encoding, and returns the position after the last field. */
export function writeFields(target: Buffer, start: number, fields: Field[]): number {
  let at = start;
  for (const field of fields) {
    if (typeof field === "number") {
      at = writeInteger(target, at, field);
      continue;
    }
    const bytes = field instanceof Uint8Array ? field : field.str;
    at = (bytes === field ? writeBinHead : writeStrHead)(target, at, bytes.length);
    target.set(bytes, at);
    at += bytes.length;
  }
  return at;
}

export function encodeFields(fields: Field[]): Buffer {
  const bytes = Buffer.allocUnsafe(fieldsWidth(fields));
  writeFields(bytes, 0, fields);
  return bytes;
}
