import assert from "node:assert/strict";
import { test } from "node:test";
import { safeSteps } from "../../dist/tree/write/safe-name.js";
import { bareArchive } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const link = (name, target) => [name, target, { type: "symlink", mtime: 0 }];
const folder = (name) => [name, "", { type: "directory", mode: 0o777, mtime: 0 }];
const file = (name) => [name, "planted"];

const REFUSED = {
  "a leading ..": () => [file("../outside/victim")],
  "an inner ..": () => [file("top/a/../../../outside/victim")],
  "a folder named ..": () => [folder("top/../../outside/")],
  "an absolute name": (outside) => [file(`${outside}/victim`)],
  "a NUL": () => [file("top/victim\0.txt")],
  "an empty name": () => [file("")],
  "a file named .": () => [file(".")],
  "a link named .": (outside) => [link("./", outside)],
  "a file through a link": (outside) => [link("top/l", outside), file("top/l/victim")],
  "a file through a later link": (outside) => [file("top/l/victim"), link("top/l", outside)],
  "a link through a link": (outside) => [link("top/l", outside), link("top/l/new", "x")],
  "a folder over a link": (outside) => [link("top/l", outside), folder("top/l/")],
  "a file over a link": (outside) => [link("top/l", `${outside}/victim`), file("top/l")],
  "a link with a NUL": () => [link("top/l", "a\0b")],
  "a folder with content": () => [file("top/d/")],
  "a duplicate file": () => [file("top/same"), file("top/./same")],
  "a duplicate folder": () => [folder("top/same/"), folder("top//same/")],
  "a file under a file": () => [file("top/same"), file("top/same/below")],
};

for (const [name, entries] of Object.entries(REFUSED)) {
  test(`${name} is refused, and nothing changes anywhere`, (t) => {
    const box = sandbox(t).write({ "outside/victim": "safe", "out/mine": "mine" });
    const before = snapshot(box.path("outside"));
    const input = bareArchive(file("top/harmless"), ...entries(box.path("outside")));
    for (const options of ["", "--force", "--force --strip-components 1 --salvage"]) {
      box.says(`estream unpack -C out ${options}`, 1, /will not unpack|two streams/, { input });
    }
    assert.deepEqual(
      [snapshot(box.path("outside")), box.ls("out"), box.ls()],
      [before, ["mine"], ["out", "outside"]],
    );
  });
}

test("an overlong symlink target is too-large", (t) => {
  const box = sandbox(t);
  box.ok("estream unpack -C out", { input: bareArchive(link("l", "a".repeat(4095))) });
  for (const length of [4096, 100_000]) {
    const input = bareArchive(link("l", "a".repeat(length)));
    box.says("estream unpack", 3, /limit of 4,095 bytes/, { input });
  }
  assert.deepEqual(box.ls(), ["out"]);
});

test("--max-size bounds folders and empty files too", (t) => {
  const box = sandbox(t);
  // The first 4,096 folders and empty files are free.
  const many = (entry) =>
    Array.from({ length: QUICK ? 4200 : 10_000 }, (_, index) => entry(`d/${index}`));
  const floods = [
    many((name) => [`${name}/`, ""]),
    many((name) => [name, ""]),
    many((name) => [`${name}/${"d/".repeat(200)}f`, "x"]).slice(QUICK ? -25 : 0),
  ];
  for (const entries of floods) {
    const input = bareArchive(...entries);
    box.says("estream unpack --max-size 1K", 3, /folders and empty files/, { input });
  }
  assert.deepEqual(box.ls(), []);
  box.ok("estream unpack --max-size 10000", { input: bareArchive(...many((name) => [name, "x"])) });
});

test("names that meet only after stripping are a conflict", (t) => {
  const input = bareArchive(file("one/same"), file("two/same"));
  sandbox(t).says("estream unpack --force --strip-components 1", 1, /two streams .* "same"/, {
    input,
  });
});

test("a symlink already in the destination is never followed", (t) => {
  const box = sandbox(t).write({ "outside/victim": "safe" });
  box.ok(
    "mkdir out && ln -s ../outside out/d && ln -s ../outside/victim out/f && ln -s ../outside/new out/dangling",
  );
  const before = snapshot(box.path("outside"));
  const input = bareArchive(
    folder("d/"),
    file("d/victim"),
    ["f", "planted", { type: "file", mode: 0 }],
    file("dangling"),
  );
  box.says("estream unpack - d -C out", 1, /through the symlink "out\/d"/, { input });
  box.says("estream unpack -C out --keep-existing", 1, /through the symlink/, { input });
  box.says("estream unpack - dangling -C out", 1, /already exists/, { input });
  box.ok("estream unpack -C out --force", { input });
  assert.deepEqual(snapshot(box.path("outside")), before);
  assert.equal(box.ok("find out -type l"), "");
});

test("text from an archive cannot drive a terminal or forge a line", (t) => {
  const name = "a\x1b]0;x\x07\n\u009b\u202e\\n";
  const box = sandbox(t).write({
    t: bareArchive([name, "", { type: "file", labels: { [name]: name } }], file(`../${name}`)),
  });
  assert.equal(box.ok("estream list t").split("\n")[0], String.raw`a\x1b]0;x\x07\n\u009b\u202e\\n`);
  assert.equal(box.json("estream list --json t")[0].name, name);
  for (const line of [
    "list -l",
    "list --json",
    "debug",
    "debug --json",
    "verify -v",
    "unpack -v",
  ]) {
    const { stdout, stderr } = box.run(`estream ${line} t`);
    assert.match(stdout + stderr, /^[ -~\n]*\\n[ -~\n]*$/, line);
  }
});

test("Windows refuses the names that it cannot hold", () => {
  const devices = ["CON", "d/nul.txt", "Com1 .log", "LPT¹", "conout$"];
  const others = [
    "C:/x",
    "C:x",
    "a\\b",
    "..\\up",
    "\\\\host\\share",
    "file:stream",
    "a?",
    "a\tb",
    "dot.",
    "space ",
    "caf\udce9",
  ];
  for (const name of [...devices, ...others]) {
    assert.throws(() => safeSteps(name, "win32"), { code: "unsafe-path" }, name);
    assert.equal(safeSteps(name, "linux").join("/"), name);
  }
  for (const name of ["console", "d/com10", ".config", "報告 1.txt"])
    assert.equal(safeSteps(name, "win32").join("/"), name);
});
