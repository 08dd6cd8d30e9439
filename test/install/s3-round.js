// Run by .ci/check-install in a folder with the installed package and the key "new". The command and
// the library each write an s3:// archive, which the other reads, from a server in this process.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import test from "node:test";
import { promisify } from "node:util";
import { fileServer } from "../support/file-server.js";
import { s3Environment } from "../support/relay.js";

const LIBRARY_ROUND = `
  import { readFileSync } from "node:fs";
  import { pack, unpack } from "estream";
  const keys = readFileSync("new");
  await unpack(new URL("s3://bucket/by-command"), "by-command", { keys });
  await pack(["note"], new URL("s3://bucket/by-library"), { recipients: readFileSync("new.pub") });`;

test("the installed package writes and reads s3://", async (t) => {
  const files = new Map();
  const { url } = await fileServer(t, files);
  const run = async (program, words, more) => {
    const env = { ...process.env, ...s3Environment(url), ...more };
    const { stderr } = await promisify(execFile)(program, words, { env });
    assert.equal(stderr, "");
  };
  const estream = (line, env) => run("node_modules/.bin/estream", line.split(" "), env);

  writeFileSync("note", "stored far away");
  await estream("pack note -r new.pub -o s3://bucket/by-command");
  await run(process.execPath, ["--input-type=module", "-e", LIBRARY_ROUND]);
  // The server serves as its own proxy, to show that the proxy's package loads too.
  await estream("unpack s3://bucket/by-library -i new -C by-library", { HTTP_PROXY: url });
  assert.deepEqual([...files.keys()], ["/bucket/by-command", "/bucket/by-library"]);
  for (const folder of ["by-command", "by-library"])
    assert.equal(readFileSync(`${folder}/note`, "utf8"), "stored far away");
});
