// Reads the list of members from a stream's name and extra. A solid group lists its members in a
// table, and any other stream is its own single member. Only this file tells the two apart: all
// code that selects, lists, checks or unpacks files works on the list.
import { type Batches, batchesOf, joined } from "../io/batches.js";
import { readUpTo, sourceOf } from "../io/source.js";
import { decodeGroup, invalidTable, sizeOfGroup } from "./group-table.js";
import { describeStream, encodeMetadata, isGroupExtra, type Metadata } from "./metadata.js";

/** Where a member's bytes lie in its stream's content. */
export interface Extent {
  readonly offset: number;
  /** Undefined if the member is all of the content, however long that turns out to be. */
  readonly size: number | undefined;
}

/** One file, folder or symlink that a stream holds. */
export interface StreamMember extends Extent {
  /** Only a file with hard links has more than one name. */
  readonly names: string[];
  /** Reading this throws if the metadata is invalid. The names and the content can still be read then. */
  readonly metadata: Metadata;
  /** The metadata in its encoded form, as a stream with only this member would carry it. */
  readonly extra: Buffer;
  /** The compression that the writer claims to have used. Reading this throws as `metadata` does. */
  readonly codec: string | undefined;
}

/** A member that was asked for, with only the names that were asked for, and with valid metadata. */
export type SelectedMember = Pick<StreamMember, "names" | "metadata" | "offset" | "size">;

export interface MemberList {
  members: StreamMember[];
  /** The names of all members, in order. */
  names: string[];
  /** The exact length that the content must have. Undefined if a single member is all of the content. */
  contentSize: number | undefined;
}

class WholeStream implements StreamMember {
  readonly offset = 0;
  readonly size = undefined;
  private decoded: Metadata | undefined;

  constructor(
    readonly names: string[],
    readonly extra: Buffer,
  ) {}

  get metadata(): Metadata {
    return (this.decoded ??= describeStream(this.names[0], this.extra));
  }

  get codec(): string | undefined {
    return this.metadata.codec;
  }
}

class TableRow implements StreamMember {
  readonly codec = "zstd";

  constructor(
    readonly names: string[],
    readonly metadata: Metadata,
    readonly offset: number,
    readonly size: number | undefined,
  ) {}

  get extra(): Buffer {
    return encodeMetadata(this.metadata);
  }
}

/** Returns the members of the stream with this name and extra. Throws if a group's table is invalid. */
export function readMembers(name: string, extra: Buffer): MemberList {
  if (!isGroupExtra(extra)) {
    const names = [name];
    return { members: [new WholeStream(names, extra)], names, contentSize: undefined };
  }
  const rows = decodeGroup(extra);
  const list: MemberList = { members: [], names: [], contentSize: sizeOfGroup(rows) };
  let offset = 0;
  for (const { names, metadata } of rows) {
    const size = list.contentSize === undefined ? undefined : metadata.size;
    list.members.push(new TableRow(names, metadata, offset, size));
    list.names.push(...names);
    offset += metadata.size;
  }
  return list;
}

/** Reads all of a content whose length is stated, and throws if it has any other length. */
export async function readExactly(content: Batches, contentSize: number): Promise<Buffer> {
  const whole = await readUpTo(joined(content), contentSize + 1);
  if (whole.length !== contentSize)
    throw invalidTable("its sizes do not add up to the group's content");
  return whole;
}

/**
 * Yields each of `members` with its own bytes. If the content's length is stated, all of the content
 * is read and checked first, and a member's bytes can be read more than once. Otherwise the single
 * member receives `content` itself, unread.
 */
export async function* splitContent<Member extends Extent>(
  content: Batches,
  contentSize: number | undefined,
  members: Member[],
): AsyncGenerator<[Member, Batches], void> {
  const whole = contentSize === undefined ? undefined : await readExactly(content, contentSize);
  for (const member of members) {
    const bytes = whole?.subarray(member.offset, member.offset + member.size!);
    yield [member, bytes ? { [Symbol.asyncIterator]: () => batchesOf(sourceOf(bytes)) } : content];
  }
}
