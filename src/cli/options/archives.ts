import type { CommandSpec } from "../command.js";

export const ARCHIVES: CommandSpec["arguments"][number] = {
  syntax: "[archive...]",
  help: "paths or URLs; a folder or s3://BUCKET/PREFIX/ means every *.estream below it; stdin if missing or -",
};
