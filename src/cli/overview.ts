import type { CommandSpec } from "./command.js";

export const SUMMARY = "pack and unpack encrypted multi-stream archives";

export const EXAMPLES: CommandSpec["examples"] = [
  ["make a key pair", "estream keygen -o my.key"],
  ["pack a folder for it", "estream pack photos -r my.key.pub -o photos.estream"],
  ["unpack it", "estream unpack photos.estream -i my.key -C restored"],
];
