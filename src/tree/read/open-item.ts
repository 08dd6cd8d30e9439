import { type BigIntStats, closeSync, constants, fstatSync, openSync, readlinkSync } from "node:fs";
import { FileSource, type Meter } from "../../disk/file-source.js";
import { openInput } from "../../disk/input.js";
import { onPath } from "../../disk/paths.js";
import { EstreamError } from "../../errors.js";
import { lingering } from "../../io/coalesce.js";
import { BytesSource, END, type Source, WAIT } from "../../io/source.js";
import { EMPTY } from "../../text/bytes.js";
import { quote } from "../../text/escape.js";
import { type Metadata, metadataOf } from "../metadata.js";
import { type Item, statItem } from "./walk.js";

export interface OpenItem {
  metadata: Metadata;
  content: Source;
  /** The content is a MinLZ stream already. */
  compressed?: boolean;
  /** Set for a regular file that is open. */
  stats?: BigIntStats;
  handle?: { close(): void };
}

function changed(label: string, how: string): EstreamError {
  return new EstreamError("io", `${label} ${how} while it was being packed`, {
    hint: "stop what writes to it, leave it out with --exclude, or pack it as a stream: - < FILE",
  });
}

/** Reads a file that must stay as it was when it was opened. */
class SteadyFileSource extends FileSource {
  private left: number;
  private reads = 0;
  private ended = false;

  constructor(
    fd: number,
    path: string,
    meter: Meter,
    private readonly stats: BigIntStats,
  ) {
    super(fd, () => quote(path), meter);
    this.left = Number(stats.size);
  }

  override read(target: Buffer, start: number, length: number): number {
    if (this.ended) return END;
    const read = super.read(target, start, length);
    if (read === WAIT) return WAIT;
    this.reads++;
    if (read !== END) this.left -= read;
    if (this.left < 0) throw changed(this.label(), "grew");
    if (read === END && this.left > 0) throw changed(this.label(), "shrank");
    // A short read that stops where the file should is its end, which saves a system call.
    this.ended = this.left === 0 && read < length;
    if (this.ended && this.reads > 1) this.checkUnchanged();
    return read;
  }

  private checkUnchanged(): void {
    const now = fstatSync(this.fd, { bigint: true });
    if (now.nlink === 0n && this.stats.nlink > 0n) throw changed(this.label(), "vanished");
    if (now.mtimeNs !== this.stats.mtimeNs) throw changed(this.label(), "changed");
  }
}

export function openFile(
  path: string,
  dereference: boolean,
  meter: Meter,
): Required<Omit<OpenItem, "compressed">> {
  // The flags matter if a link or a FIFO has taken the file's place since it was listed.
  const flags =
    constants.O_RDONLY | constants.O_NONBLOCK | (dereference ? 0 : constants.O_NOFOLLOW);
  const fd = onPath("read", path, (file) => openSync(file, flags));
  const stats = fstatSync(fd, { bigint: true });
  if (!stats.isFile()) {
    closeSync(fd);
    throw changed(quote(path), "was replaced");
  }
  const content = new SteadyFileSource(fd, path, meter, stats);
  return { metadata: metadataOf("file", stats), content, stats, handle: content };
}

/** Opens a file, folder or link. */
export function openItem(
  { type, path, stats }: Item,
  dereference: boolean,
  meter: Meter,
): OpenItem {
  if (type === "file") return openFile(path, dereference, meter);
  const isLink = type === "symlink";
  const metadata = metadataOf(isLink ? type : "directory", stats ?? statItem(path, false));
  const target = isLink ? onPath("read", path, (link) => readlinkSync(link, "buffer")) : EMPTY;
  return { metadata, content: new BytesSource(target) };
}

/** A pipe's own mode and time say nothing about its data, so none are stored. */
export async function openStreamItem({ path }: Item, meter: Meter): Promise<OpenItem> {
  const { source, stats } = await openInput(path, "the data", meter);
  const content = stats.isFile() ? source : lingering(source);
  return {
    metadata: { type: "file" },
    content,
    stats: stats.isFile() ? stats : undefined,
    handle: source,
  };
}
