import { OpenStream } from "../../archive/read/open-stream.js";
import { EstreamError } from "../../errors.js";
import { type Batches, BatchSource } from "../../io/batches.js";
import { readUpTo } from "../../io/source.js";
import { quote } from "../../text/messages.js";
import type { Metadata } from "../metadata.js";
import { safePlace, unsafeName } from "./safe-name.js";
import type { Staging } from "./staging.js";

/** PATH_MAX on Linux, the most that any system takes. */
const MAX_LINK_TARGET = 4096;

/** True if the stream was staged, false if it was skipped, or a promise while it is being staged. */
export type Placing = Promise<void> | boolean;

/**
 * Stages one stream as the file, folder or link that it is. Returns false, with the content unread,
 * for a stream that has no place: the destination itself, or a name that is stripped away. With
 * `mayDefer`, a file's error may come from a later call.
 */
export function stageStream(
  staging: Staging,
  name: string,
  metadata: Metadata,
  content: Batches,
  { stripComponents, mayDefer }: { stripComponents: number; mayDefer: boolean },
): Placing {
  const place = safePlace(name, stripComponents);
  if (
    metadata.type !== "directory" &&
    (name.endsWith("/") || (place === "" && safePlace(name, 0) === ""))
  ) {
    throw unsafeName(name, "it is no folder, but has the name of one");
  }
  if (place === "") return false;
  if (metadata.type === "file") {
    return staging.addFile(place, metadata, content, mayDefer) ?? true;
  }

  const stage = (target: Buffer): true => {
    if (metadata.type === "directory") {
      if (target.length > 0) throw unsafeName(name, "it is a folder, but has content");
      staging.addFolder(place, metadata);
    } else {
      if (target.length >= MAX_LINK_TARGET) {
        const message = `the target of the symlink ${quote(name)} is past the limit of 4,095 bytes`;
        throw new EstreamError("too-large", message);
      }
      if (target.length === 0 || target.includes(0))
        throw unsafeName(name, "it is a symlink with an impossible target");
      staging.addLink(place, Buffer.from(target), metadata);
    }
    return true;
  };
  const whole = content instanceof OpenStream ? content.readWhole(MAX_LINK_TARGET) : content;
  if (Buffer.isBuffer(whole)) return stage(whole);
  return readUpTo(new BatchSource(whole), MAX_LINK_TARGET).then((target) => void stage(target));
}
