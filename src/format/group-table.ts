// Encodes and decodes the table of a solid group. A group is one stream that holds several files, and
// the table in its extra lists their names, types, modes, times and sizes. docs/format.md has the
// layout.
import type * as zlib from "node:zlib";
import { EstreamError, systemCode } from "../errors.js";
import { GROUP_SIZE } from "../io/buffer-pool.js";
import { lazyRequire } from "../runtime.js";
import { bytesToText, textToBytes } from "../text/bytes.js";
import { checkNameLength } from "./decode.js";
import { FieldReader, writeFields, writeInteger, writeStrHead } from "./fields.js";
import { decodeGroupExtra, FILE_TYPES, isCount, type Metadata, MODE_BITS } from "./metadata.js";

export const GROUP_NAME = Buffer.from("estream-group");
export const MAX_GROUP_NAMES = 4096;
/** The most bytes that a table may have before it is compressed. */
export const MAX_TABLE_SIZE = 768 << 10;
/**
 * Times are clamped to this many microseconds, because some file systems allow times that 64 bits
 * cannot hold.
 */
const MAX_TIME = 2 ** 62;
/** The type of a row that is a further name of the file before it. */
const HARD_LINK = FILE_TYPES.length;

const loadZlib = lazyRequire<typeof zlib>("node:zlib");

/** One file, folder or symlink in a group's table. Only a file with hard links has more than one name. */
export interface Member {
  names: string[];
  metadata: Metadata & { size: number };
}

export function invalidTable(what: string): EstreamError {
  return new EstreamError("malformed", `a group's table is invalid: ${what}`);
}

/**
 * Returns the compressed table. It is stored column by column, because similar values compress best
 * side by side.
 */
export function encodeTable(members: Member[]): Buffer {
  const names = members.flatMap((member) => member.names);
  // A UTF-16 unit takes at most 3 bytes. The rest of a row is a str's header and five integers.
  const table = Buffer.allocUnsafe(names.reduce((sum, name) => sum + 3 * name.length + 50, 9));
  let end = writeInteger(table, 0, names.length);
  const put = (value: number): void => void (end = writeInteger(table, end, value));
  names.forEach((name) => (end = writeName(table, end, name)));
  members.forEach(({ names, metadata }) => {
    put(FILE_TYPES.indexOf(metadata.type));
    for (let link = 1; link < names.length; link++) put(HARD_LINK);
  });
  members.forEach(({ metadata }) => put(metadata.mode!));
  members.forEach(({ metadata }) => put(Math.max(-MAX_TIME, Math.min(MAX_TIME, metadata.mtime!))));
  members.forEach(({ metadata }) => put(metadata.nanos ?? 0));
  members.forEach(({ metadata }) => put(metadata.size));
  return loadZlib().deflateRawSync(table.subarray(0, end));
}

/** Writes a name as a str field, without a buffer of its own unless it is not UTF-8. */
function writeName(table: Buffer, at: number, name: string): number {
  if (!name.isWellFormed()) return writeFields(table, at, [{ str: textToBytes(name) }]);
  const start = writeStrHead(table, at, Buffer.byteLength(name));
  return start + table.write(name, start);
}

function inflate(table: Buffer): Buffer {
  try {
    return loadZlib().inflateRawSync(table, { maxOutputLength: MAX_TABLE_SIZE });
  } catch (error) {
    if (systemCode(error) !== "ERR_BUFFER_TOO_LARGE") throw invalidTable("it does not inflate");
    throw new EstreamError("too-large", "a group's table is past the limit of 768 KiB");
  }
}

/** Returns the members that a group's extra lists. Throws if the table is invalid or past a limit. */
export function decodeGroup(extra: Buffer): Member[] {
  const { table, labels } = decodeGroupExtra(extra);
  const fields = new FieldReader(inflate(table));
  const count = fields.integer("count");
  if (count > MAX_GROUP_NAMES)
    throw new EstreamError("too-large", `a group has more than ${MAX_GROUP_NAMES} names`);
  const members: Member[] = [];
  for (const name of Array.from({ length: count }, () =>
    bytesToText(checkNameLength(fields.str("name"))),
  )) {
    const type = fields.integer("type");
    const last = members.at(-1);
    if (type === HARD_LINK && last?.metadata.type === "file") last.names.push(name);
    else if (FILE_TYPES[type])
      members.push({ names: [name], metadata: { type: FILE_TYPES[type], size: 0, labels } });
    else throw invalidTable("a type is unknown, or a hard link follows no file");
  }
  for (const { metadata } of members) metadata.mode = fields.integer("mode") & MODE_BITS;
  for (const column of ["mtime", "nanos", "size"] as const)
    for (const { metadata } of members) metadata[column] = fields.integer(column);
  if (members.length === 0 || !fields.isAtEnd) throw invalidTable("its length is wrong");
  if (!members.every(({ metadata }) => isCount(metadata.nanos, 999) && isCount(metadata.size)))
    throw invalidTable("a time or a size is out of range");
  if ((sizeOfGroup(members) ?? 0) > GROUP_SIZE)
    throw new EstreamError("too-large", "a group of several files is past the limit of 4 MiB");
  return members;
}

/**
 * Returns the exact length that a group's content must have. Returns undefined for a group that is a
 * single large file, because such a file is packed as it is read, and may end up with another size
 * than the table states.
 */
export function sizeOfGroup(members: Member[]): number | undefined {
  const total = members.reduce((sum, { metadata }) => sum + metadata.size, 0);
  return members.length === 1 && total > GROUP_SIZE ? undefined : total;
}
