import { EstreamError } from "../../errors.js";
import type { Codec } from "../../minlz/compressor.js";
import { quote } from "../../text/escape.js";
import { DEFAULT_ZSTD_LEVEL, loadZstd, MAX_ZSTD_LEVEL } from "../../zstd/zstd.js";

export interface CompressionOptions {
  /** Compress with MinLZ. madmin-go before v4.10.1 does not read that. */
  compress?: boolean;
  /** Compress with zstd, which is about a third smaller. madmin-go does not read that. */
  zstd?: boolean;
  /** zstd's level, from 1 to 22. Default 3. */
  level?: number;
}

/** What `options` choose, or false for no compression. Where they are silent, `defaults` decide. */
export function codecFrom(
  options: CompressionOptions,
  defaults: CompressionOptions = {},
): Codec | false {
  if (options.compress && options.zstd)
    throw new EstreamError("usage", "compress cannot be used with zstd");
  // A stream's own `compress`, true or false, overrules the archive's `zstd`.
  const zstd = options.zstd ?? (options.compress === undefined && defaults.zstd);
  if (!zstd) {
    if (options.level !== undefined)
      throw new EstreamError("usage", "a level needs zstd, as MinLZ has only one", {
        hint: "add --zstd, or in the library zstd: true",
      });
    return (options.compress ?? defaults.compress) ? { name: "minlz" } : false;
  }
  const level = options.level ?? defaults.level ?? DEFAULT_ZSTD_LEVEL;
  if (!Number.isInteger(level) || level < 1 || level > MAX_ZSTD_LEVEL) {
    throw new EstreamError(
      "usage",
      `the level must be a whole number from 1 to ${MAX_ZSTD_LEVEL}, not ${quote(String(level))}`,
    );
  }
  // If zstd is missing, that shows now, before anything is read or written.
  loadZstd();
  return { name: "zstd", level };
}
