// Only the seal covers a start block's id. Damage there can make an encrypted or compressed stream
// pass for a plain one, with a checksum that still matches.
import { Chunk, MAGIC } from "../../minlz/framing.js";
import type { OpenStream } from "../read/open-stream.js";

const IDENTIFIER = Buffer.of(Chunk.identifier, MAGIC.length + 1, 0, 0, ...MAGIC).toString("latin1");
const EMPTY_STREAM = Buffer.of(Chunk.eof, 1, 0, 0, 0);

/** Enough content to show two layers of MinLZ framing. */
export const TELLING_SIZE = 40;

/** Why a stream whose content begins with `head` may have a damaged id, if it may. */
export function doubtAboutId({ name, start }: OpenStream, head: Buffer): string | undefined {
  if (start.strayNonce) return "it seems to be encrypted, though its start block says not";
  if (start.compressed) return undefined;
  const [before, ...layers] = head.toString("latin1").split(IDENTIFIER);
  const layerCount = head.equals(EMPTY_STREAM) ? 1 : before === "" ? layers.length : 0;
  const expected = name.endsWith(".mz") ? 1 : 0;
  if (layerCount <= expected) return undefined;
  return "it seems to be compressed, though its start block says not";
}
