// The three msgpack types that blocks are made of. They are handled here, not by the msgpack
// package, because a 4 GiB bin has to stream and a name is a str that need not be UTF-8.
import { EstreamError } from "../errors.js";

/** An integer, a bin, or a str given as its bytes. */
export type Field = number | Buffer | { str: Buffer };

const BIN8 = 0xc4;
const UINT8 = 0xcc;
const INT8 = 0xd0;
const STR8 = 0xd9;
const FIXSTR = 0xa0;

/** The encoded size of the integer that starts with `lead`, or 0 if none does. */
export function integerWidth(lead: number): number {
  if (lead < 0x80 || lead >= 0xe0) return 1;
  return lead >= UINT8 && lead < INT8 + 4 ? 1 + (1 << (lead & 3)) : 0;
}

export function readInteger(bytes: Buffer, at: number): number {
  const lead = bytes[at];
  if (lead < 0x80) return lead;
  if (lead >= 0xe0) return lead - 0x100;
  const size = 1 << (lead & 3);
  if (lead >= INT8) {
    return size === 8 ? Number(bytes.readBigInt64BE(at + 1)) : bytes.readIntBE(at + 1, size);
  }
  return size === 8 ? Number(bytes.readBigUInt64BE(at + 1)) : bytes.readUIntBE(at + 1, size);
}

function sizedHeadWidth(lead: number, family: number): number {
  return lead >= family && lead < family + 3 ? 1 + (1 << (lead - family)) : 0;
}

/** The size of the bin header that starts with `lead`, or 0 if none does. */
export function binHeadWidth(lead: number): number {
  return sizedHeadWidth(lead, BIN8);
}

function strHeadWidth(lead: number): number {
  return (lead & 0xe0) === FIXSTR ? 1 : sizedHeadWidth(lead, STR8);
}

/** The length that a bin or str header of `width` bytes announces. */
export function readLength(bytes: Buffer, at: number, width: number): number {
  return width === 1 ? bytes[at] - FIXSTR : bytes.readUIntBE(at + 1, width - 1);
}

/** Where the field at `at` ends, or NaN if it is not of this type. */
export function fieldEnd(bytes: Buffer, at: number, type: "integer" | "bin" | "str"): number {
  const lead = bytes[at];
  if (type === "integer") return at + (integerWidth(lead) || NaN);
  const width = type === "bin" ? binHeadWidth(lead) : strHeadWidth(lead);
  return width > 0 && at + width <= bytes.length ? at + width + readLength(bytes, at, width) : NaN;
}

/** Reads the fields of a body in turn. Whatever follows the last one read is ignored. */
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

  /** Undefined unless the next field is a bin of this length. Another writer may put anything there. */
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

  private pass(name: string, width: number): number {
    const start = this.at;
    this.at += width;
    if (width === 0 || this.at > this.bytes.length) {
      throw new EstreamError("malformed", `a block's ${name} field is missing or invalid`);
    }
    return start;
  }
}

/** The size of a type byte and the shortest of 1, 2 or 4 bytes that hold `value`. */
export function headWidth(value: number): number {
  return value < 0x100 ? 2 : value < 0x10000 ? 3 : 5;
}

function writeHead(target: Buffer, at: number, family: number, value: number): number {
  const size = headWidth(value) - 1;
  target[at] = family + (size >> 1);
  return target.writeUIntBE(value, at + 1, size);
}

export function writeBinHead(target: Buffer, at: number, length: number): number {
  return writeHead(target, at, BIN8, length);
}

function isWide(value: number): boolean {
  return value < -32 || value >= 2 ** 32;
}

export function fieldsWidth(fields: Field[]): number {
  let total = 0;
  for (const field of fields) {
    if (typeof field === "number") total += isWide(field) ? 9 : field < 0x80 ? 1 : headWidth(field);
    else if (field instanceof Uint8Array) total += headWidth(field.length) + field.length;
    else total += (field.str.length < 32 ? 1 : headWidth(field.str.length)) + field.str.length;
  }
  return total;
}

/** Writes the shortest forms, and returns where they end. */
export function writeFields(target: Buffer, start: number, fields: Field[]): number {
  let at = start;
  for (const field of fields) {
    if (typeof field === "number") {
      if (isWide(field))
        at = target.writeBigInt64BE(BigInt(field), target.writeUInt8(INT8 + 3, at));
      else if (field < 0x80) target[at++] = field;
      else at = writeHead(target, at, UINT8, field);
      continue;
    }
    const bytes = field instanceof Uint8Array ? field : field.str;
    if (bytes === field) at = writeBinHead(target, at, bytes.length);
    else if (bytes.length < 32) target[at++] = FIXSTR + bytes.length;
    else at = writeHead(target, at, STR8, bytes.length);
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
