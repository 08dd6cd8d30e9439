import type { OptionSpec } from "../command.js";
import { byteSize } from "./shared.js";

export const MAX_UPLOAD_SIZE: OptionSpec = {
  flags: "--max-upload-size <size>",
  help: "for -o s3://BUCKET/KEY: how large the archive may get; default 500G, or enough for the files",
  parse: byteSize,
};
