// Turns the members of a stream into staged files, folders and links. It decides where each name goes,
// and refuses a member that is unsafe or makes no sense, such as a folder with content.
import { OpenStream } from "../../archive/read/open-stream.js";
import { EstreamError } from "../../errors.js";
import { type SelectedMember, splitContent } from "../../format/members.js";
import type { Metadata } from "../../format/metadata.js";
import { type Batches, joined } from "../../io/batches.js";
import { BATCH_SIZE, GROUP_BUFFER_SIZE } from "../../io/buffer-pool.js";
import { readUpTo } from "../../io/source.js";
import { EMPTY, ownCopy } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { safePlace, unsafeName } from "./safe-name.js";
import type { StagedFile } from "./staged-file.js";
import type { Staging } from "./staging.js";
import type { QueuedFile } from "./write-small-files.js";

/** PATH_MAX on Linux, which is the longest symlink target that any system accepts. */
const MAX_LINK_TARGET = 4096;

/** The most stored bytes of a stream that is queued although the size of its content is not known. */
const MAX_UNSIZED_STREAM = 128 << 10;
/** The most stored bytes of any queued stream. It leaves room in a task's buffer for the bookkeeping. */
const MAX_SIZED_STREAM = GROUP_BUFFER_SIZE - BATCH_SIZE / 2;

interface StageOptions {
  stripComponents: number;
  /** Called with each name as it is staged, for --verbose and the progress display. */
  onStart: (name: string) => void;
}

/** Stages members, either one at a time or by queueing a whole short stream. */
export class Stager {
  /** How many names of files and symlinks have been staged. */
  files = 0;

  constructor(
    private readonly staging: Staging,
    private readonly options: StageOptions,
  ) {}

  /** Stages one member, and returns how many of its names were staged. If none was, the content is unread. */
  async stage(names: string[], metadata: Metadata, content: Batches): Promise<number> {
    const places = this.placesOf(names, metadata);
    if (places.length === 0) return 0;
    this.noteStart(names, places, metadata);
    if (metadata.type === "file") {
      const file = this.staging.addFile(places[0], metadata);
      await this.staging.writeFile(file, content);
      this.addHardLinks(places, file);
    } else {
      this.addFolderOrSymlink(names[0], places[0], metadata, await readTarget(content));
    }
    return places.length;
  }

  /**
   * Stages members of a short stream, and leaves the writing of their files to a task. So a later call
   * may throw the error of one of these files. Returns how many names were staged. Returns undefined,
   * having done nothing, if the stream is too long or has no file to write.
   */
  async queue(stream: OpenStream, members: SelectedMember[]): Promise<number | undefined> {
    const { staging } = this;
    const allPlaces = members.map(({ names, metadata }) => this.placesOf(names, metadata));
    if (!members.some(({ metadata }, at) => metadata.type === "file" && allPlaces[at].length > 0))
      return undefined;
    const limit = stream.contentSize === undefined ? MAX_UNSIZED_STREAM : MAX_SIZED_STREAM;
    const storedSize = await stream.bringIntoView(limit);
    if (storedSize === undefined) return undefined;

    const files: QueuedFile[] = [];
    /** A symlink's target is in the content, so this thread must read the content too if there is one. */
    const symlinks: (SelectedMember & { place: string })[] = [];
    let staged = 0;
    members.forEach((member, at) => {
      const { names, metadata, offset, size } = member;
      const places = allPlaces[at];
      staged += places.length;
      if (places.length === 0) return;
      this.noteStart(names, places, metadata);
      if (metadata.type !== "file" && size !== 0)
        return void symlinks.push({ ...member, place: places[0] });
      if (metadata.type !== "file")
        return this.addFolderOrSymlink(names[0], places[0], metadata, EMPTY);
      const file = staging.addFile(places[0], metadata);
      this.addHardLinks(places, file);
      files.push({ file, offset, size });
    });
    const stored = staging.smallFiles.add(files, stream, storedSize);
    if (symlinks.length > 0) {
      const parts = splitContent(stream.contentOf(ownCopy(stored)), stream.contentSize, symlinks);
      for await (const [{ names, place, metadata }, target] of parts)
        this.addFolderOrSymlink(names[0], place, metadata, await readTarget(target));
    }
    const room = staging.smallFiles.makeRoom();
    if (room) await room;
    return staged;
  }

  /**
   * Returns the paths below the destination for these names, and throws if a name is unsafe. It leaves out
   * a name that stands for the destination itself, or of which `stripComponents` leaves nothing.
   */
  private placesOf(names: string[], { type }: Metadata): string[] {
    const places: string[] = [];
    for (const name of names) {
      const place = safePlace(name, this.options.stripComponents);
      const namesFolder = name.endsWith("/") || (place === "" && safePlace(name, 0) === "");
      if (namesFolder && type !== "directory")
        throw unsafeName(name, "it is not a folder, but has the name of one");
      if (place !== "") places.push(place);
    }
    return places;
  }

  /** Reports and counts the names that `placesOf` has found a path for. */
  private noteStart(names: string[], places: string[], { type }: Metadata): void {
    const { onStart, stripComponents } = this.options;
    const allHavePlaces = places.length === names.length;
    for (const name of names)
      if (allHavePlaces || safePlace(name, stripComponents) !== "") onStart(name);
    if (type !== "directory") this.files += places.length;
  }

  private addHardLinks(places: string[], file: StagedFile): void {
    for (let at = 1; at < places.length; at++) this.staging.addHardLink(places[at], file);
  }

  private addFolderOrSymlink(
    name: string,
    place: string,
    metadata: Metadata,
    target: Buffer,
  ): void {
    if (metadata.type === "directory") {
      if (target.length > 0) throw unsafeName(name, "it is a folder, but has content");
      return this.staging.addFolder(place, metadata);
    }
    if (target.length >= MAX_LINK_TARGET) {
      const message = `the target of the symlink ${quote(name)} is past the limit of 4,095 bytes`;
      throw new EstreamError("too-large", message);
    }
    if (target.length === 0 || target.includes(0))
      throw unsafeName(name, "it is a symlink with an impossible target");
    this.staging.addSymlink(place, target, metadata);
  }
}

/** Reads the content of a symlink or a folder, but not much more of it than a valid one could have. */
async function readTarget(content: Batches): Promise<Buffer> {
  const whole = content instanceof OpenStream ? await content.readWhole(MAX_LINK_TARGET) : content;
  return Buffer.isBuffer(whole) ? whole : readUpTo(joined(whole), MAX_LINK_TARGET);
}
