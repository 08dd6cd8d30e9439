import { copyBytes } from "../text/bytes.js";
import type { Source } from "./source.js";

/** How much of an input's end `Source.lastBytes` gives. */
export const LAST_BYTES = 64 << 10;

/** `source`, made to remember its last bytes if it cannot read them again. */
export function withLastBytes(source: Source): Source {
  if (source.lastBytes) return source;
  const kept = Buffer.allocUnsafeSlow(4 * LAST_BYTES);
  let filled = 0;
  return {
    read: (target, start, length) => {
      const read = source.read(target, start, length);
      if (read <= 0) return read;
      if (read >= LAST_BYTES) filled = 0;
      else if (filled + read > kept.length)
        filled = kept.copy(kept, 0, filled - LAST_BYTES, filled);
      const end = start + read;
      filled += copyBytes(target.subarray(Math.max(start, end - LAST_BYTES), end), kept, filled);
      return read;
    },
    wait: () => source.wait(),
    lastBytes: () => kept.subarray(Math.max(0, filled - LAST_BYTES), filled),
  };
}
