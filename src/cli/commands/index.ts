import type { CommandSpec } from "../command.js";
import { completionFor } from "./completion.js";
import { debug } from "./debug.js";
import { keygen } from "./keygen.js";
import { list } from "./list.js";
import { pack } from "./pack.js";
import { rekey } from "./rekey.js";
import { unpack } from "./unpack.js";
import { verify } from "./verify.js";

export const SUMMARY = "pack and unpack encrypted multi-stream archives";

export const COMMANDS: CommandSpec[] = [
  keygen,
  pack,
  unpack,
  list,
  verify,
  debug,
  rekey,
  completionFor(() => COMMANDS),
];

export const EXAMPLES: CommandSpec["examples"] = [
  ["make a key pair", "estream keygen -o my.key"],
  ["pack a folder for it", "estream pack photos -r my.key.pub -o photos.estream"],
  ["unpack it", "estream unpack photos.estream -i my.key -C restored"],
];
