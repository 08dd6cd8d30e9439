// Lists all commands, in the order in which the help shows them.
import type { CommandSpec } from "../command.js";
import { completionFor } from "./completion.js";
import { debugCommand } from "./debug.js";
import { infoCommand } from "./info.js";
import { keygenCommand } from "./keygen.js";
import { listCommand } from "./list.js";
import { packCommand } from "./pack.js";
import { rekeyCommand } from "./rekey.js";
import { unpackCommand } from "./unpack.js";
import { verifyCommand } from "./verify.js";

export const COMMANDS: CommandSpec[] = [
  keygenCommand,
  packCommand,
  unpackCommand,
  listCommand,
  infoCommand,
  verifyCommand,
  debugCommand,
  rekeyCommand,
  completionFor(() => COMMANDS),
];
