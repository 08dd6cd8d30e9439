import fs from "node:fs";
import { sha256 } from "./data.js";

/** Type, mode, mtime to the millisecond, and content or link target, for each name as raw bytes. */
export function snapshot(root, { times = true } = {}) {
  const entries = {};
  const visit = (path, name) => {
    const stats = fs.lstatSync(path, { bigint: true });
    const content = stats.isFile()
      ? sha256(fs.readFileSync(path))
      : stats.isSymbolicLink() && fs.readlinkSync(path, "latin1");
    const milliseconds = (stats.mtimeNs - (stats.mtimeNs < 0n ? 999_999n : 0n)) / 1_000_000n;
    entries[name] = `${stats.mode.toString(8)} ${times && milliseconds} ${content}`;
    if (!stats.isDirectory()) return;
    for (const child of fs.readdirSync(path, "buffer")) {
      visit(Buffer.concat([path, Buffer.from("/"), child]), `${name}/${child.toString("latin1")}`);
    }
  };
  visit(Buffer.from(root), ".");
  return entries;
}
