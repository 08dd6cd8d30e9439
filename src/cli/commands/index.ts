import type { CommandSpec } from "../command.js";
import { completionFor } from "./completion.js";
import { debugCommand } from "./debug.js";
import { keygenCommand } from "./keygen.js";
import { listCommand } from "./list.js";
import { packCommand } from "./pack.js";
import { rekeyCommand } from "./rekey.js";
import { unpackCommand } from "./unpack.js";
import { verifyCommand } from "./verify.js";

export const SUMMARY = "pack and unpack encrypted multi-stream archives";

export const COMMANDS: CommandSpec[] = [
  keygenCommand,
  packCommand,
  unpackCommand,
  listCommand,
  verifyCommand,
  debugCommand,
  rekeyCommand,
  completionFor(() => COMMANDS),
];

export const EXAMPLES: CommandSpec["examples"] = [
  ["make a key pair", "estream keygen -o my.key"],
  ["pack a folder for it", "estream pack photos -r my.key.pub -o photos.estream"],
  ["unpack it", "estream unpack photos.estream -i my.key -C restored"],
];
