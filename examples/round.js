// A whole round with the real executable, in a scratch folder: keygen, pack, list, rekey, unpack.
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const executable = fileURLToPath(new URL("../bin/estream.js", import.meta.url));
const cwd = mkdtempSync(join(tmpdir(), "estream-"));

function estream(line) {
  console.log(`$ estream ${line}`);
  execFileSync(process.execPath, [executable, ...line.split(" ")], { cwd, stdio: "inherit" });
}

try {
  mkdirSync(join(cwd, "notes"));
  writeFileSync(join(cwd, "notes/hello.txt"), "Hello from the archive.");
  estream("keygen -o old.key");
  estream("keygen -o new.key");
  estream("pack notes -r old.key.pub -o notes.estream");
  estream("list -l notes.estream");
  estream("rekey -q --in-place notes.estream -i old.key -r new.key.pub");
  estream("unpack notes.estream -i new.key -C restored");
  console.log(`$ cat restored/notes/hello.txt`);
  console.log(readFileSync(join(cwd, "restored/notes/hello.txt"), "utf8"));
} finally {
  rmSync(cwd, { recursive: true });
}
