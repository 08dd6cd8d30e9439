import { EstreamError } from "../../errors.js";
import { type Batches, BatchSource } from "../../io/batches.js";
import { readUpTo } from "../../io/source.js";
import { quote } from "../../text/escape.js";
import type { Metadata } from "../metadata.js";
import { safeSteps, unsafeName } from "./safe-name.js";
import type { Staging } from "./staging.js";

/** PATH_MAX on Linux, the most that any system takes. */
const MAX_LINK_TARGET = 4096;

/**
 * Stages one stream as the file, folder or link that it is. Returns undefined, with the content
 * unread, for a stream that has no place: the destination itself, or a name that is stripped away.
 */
export function stageStream(
  staging: Staging,
  name: string,
  metadata: Metadata,
  content: Batches,
  stripComponents: number,
): Promise<void> | undefined {
  const steps = safeSteps(name);
  if (metadata.type !== "directory" && (steps.length === 0 || name.endsWith("/"))) {
    throw unsafeName(name, "it is no folder, but has the name of one");
  }
  if (steps.length <= stripComponents) return undefined;
  const place = steps.slice(stripComponents).join("/");
  if (metadata.type === "file") return staging.addFile(place, metadata, content);

  return readUpTo(new BatchSource(content), MAX_LINK_TARGET).then((target) => {
    if (metadata.type === "directory") {
      if (target.length > 0) throw unsafeName(name, "it is a folder, but has content");
      staging.addFolder(place, metadata);
    } else {
      if (target.length === MAX_LINK_TARGET) {
        const message = `the target of the symlink ${quote(name)} is past the limit of 4,095 bytes`;
        throw new EstreamError("too-large", message);
      }
      if (target.length === 0 || target.includes(0))
        throw unsafeName(name, "it is a symlink with an impossible target");
      staging.addLink(place, Buffer.from(target), metadata);
    }
  });
}
