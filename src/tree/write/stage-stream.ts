import { OpenStream } from "../../archive/read/open-stream.js";
import { EstreamError } from "../../errors.js";
import { type Batches, joined } from "../../io/batches.js";
import { readUpTo } from "../../io/source.js";
import { quote } from "../../text/messages.js";
import type { Metadata } from "../metadata.js";
import { safePlace, unsafeName } from "./safe-name.js";
import type { Staging } from "./staging.js";

/** PATH_MAX on Linux, the most that any system takes. */
const MAX_LINK_TARGET = 4096;

interface StageOptions {
  stripComponents: number;
  mayDefer: boolean;
  onStart: (name: string) => void;
}

/**
 * Stages one stream as the file, folder or link that it is. Returns false, with the content unread,
 * for a stream that has no place: the destination itself, or a name that is stripped away. With
 * `mayDefer`, a file's error may come from a later call.
 */
export async function stageStream(
  staging: Staging,
  name: string,
  metadata: Metadata,
  content: Batches,
  { stripComponents, mayDefer, onStart }: StageOptions,
): Promise<boolean> {
  const place = safePlace(name, stripComponents);
  if (
    metadata.type !== "directory" &&
    (name.endsWith("/") || (place === "" && safePlace(name, 0) === ""))
  ) {
    throw unsafeName(name, "it is no folder, but has the name of one");
  }
  if (place === "") return false;
  onStart(name);
  if (metadata.type === "file") {
    await staging.addFile(place, metadata, content, mayDefer);
    return true;
  }
  const whole = content instanceof OpenStream ? await content.readWhole(MAX_LINK_TARGET) : content;
  const target = Buffer.isBuffer(whole) ? whole : await readUpTo(joined(whole), MAX_LINK_TARGET);
  if (metadata.type === "directory") {
    if (target.length > 0) throw unsafeName(name, "it is a folder, but has content");
    staging.addFolder(place, metadata);
    return true;
  }
  if (target.length >= MAX_LINK_TARGET) {
    const message = `the target of the symlink ${quote(name)} is past the limit of 4,095 bytes`;
    throw new EstreamError("too-large", message);
  }
  if (target.length === 0 || target.includes(0))
    throw unsafeName(name, "it is a symlink with an impossible target");
  staging.addLink(place, target, metadata);
  return true;
}
