import { OpenStream } from "../../archive/read/open-stream.js";
import { EstreamError } from "../../errors.js";
import { type Member, readGroup, sizeOfGroup } from "../../format/group-table.js";
import type { Metadata } from "../../format/metadata.js";
import { type Batches, joined } from "../../io/batches.js";
import { BATCH_SIZE, GROUP_BUFFER_SIZE } from "../../io/buffer-pool.js";
import { readUpTo } from "../../io/source.js";
import { EMPTY } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { safePlace, unsafeName } from "./safe-name.js";
import type { Staging } from "./staging.js";
import type { QueuedFile } from "./write-small-files.js";

/** PATH_MAX on Linux, the most that any system takes. */
const MAX_LINK_TARGET = 4096;

interface StageOptions {
  stripComponents: number;
  /** A file's error may come from a later call. */
  mayDefer: boolean;
  onStart: (name: string) => void;
}

/** Stages each content as the file, folder or link that it is. */
export class Stager {
  files = 0;

  constructor(
    private readonly staging: Staging,
    private readonly options: StageOptions,
  ) {}

  /** Gives how many of the names have a place. With none, the content is unread. */
  async stage(names: string[], metadata: Metadata, content: Batches): Promise<number> {
    const { staging } = this;
    const [name] = names;
    const [place, ...links] = this.placesOf(names, metadata);
    if (place === undefined) return 0;
    if (metadata.type === "file") {
      const file = staging.addFile(place, metadata);
      await staging.writeFile(file, content, this.options.mayDefer);
      for (const link of links) staging.addHardLink(link, file);
      return 1 + links.length;
    }
    const whole =
      content instanceof OpenStream ? await content.readWhole(MAX_LINK_TARGET) : content;
    const target = Buffer.isBuffer(whole) ? whole : await readUpTo(joined(whole), MAX_LINK_TARGET);
    this.addOther(name, place, metadata, target);
    return 1;
  }

  /**
   * Leaves a solid group's files to one task, and gives how many names have a place. Undefined, with
   * nothing done, if the group has to take the general path.
   */
  async stageGroup(stream: OpenStream, members: Member[]): Promise<number | undefined> {
    const { staging } = this;
    const suits = this.options.mayDefer && sizeOfGroup(members) !== undefined;
    const size = suits ? await stream.bringIntoView(GROUP_BUFFER_SIZE - BATCH_SIZE / 2) : undefined;
    if (size === undefined) return undefined;
    const files: QueuedFile[] = [];
    const others: (() => void)[] = [];
    let [placed, end] = [0, 0];
    let whole = EMPTY;
    for (const { names, metadata } of members) {
      const offset = end;
      end += metadata.size;
      const places = this.placesOf(names, metadata);
      placed += places.length;
      if (places.length === 0) continue;
      if (metadata.type === "file") {
        const file = { ...staging.addFile(places[0], metadata), offset, size: metadata.size };
        for (const link of places.slice(1)) staging.addHardLink(link, file);
        files.push(file);
      } else if (metadata.size === 0) this.addOther(names[0], places[0], metadata, EMPTY);
      else
        others.push(() =>
          this.addOther(
            names[0],
            places[0],
            metadata,
            Buffer.from(whole.subarray(offset, offset + metadata.size)),
          ),
        );
    }
    const stored = await staging.writeGroup(
      files,
      stream,
      size,
      others.length > 0 || files.length === 0,
    );
    if (stored) whole = await readGroup(stream.contentOf(stored), members);
    for (const add of others) add();
    return placed;
  }

  /** The destination itself has no place, nor has a name that is stripped away. */
  private placesOf(names: string[], { type }: Metadata): string[] {
    return names.flatMap((name) => {
      const place = safePlace(name, this.options.stripComponents);
      if (
        type !== "directory" &&
        (name.endsWith("/") || (place === "" && safePlace(name, 0) === ""))
      )
        throw unsafeName(name, "it is no folder, but has the name of one");
      if (place === "") return [];
      this.options.onStart(name);
      if (type !== "directory") this.files++;
      return place;
    });
  }

  private addOther(name: string, place: string, metadata: Metadata, target: Buffer): void {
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
    this.staging.addLink(place, target, metadata);
  }
}
