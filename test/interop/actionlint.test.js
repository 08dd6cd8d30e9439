// Checks the example workflow with actionlint, which must be on the PATH.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { ROOT, sandbox } from "../support/sandbox.js";

const workflow = readFileSync(`${ROOT}/examples/github-workflow.yml`, "utf8");

test("actionlint accepts github-workflow.yml, and would notice a mistake in it", (t) => {
  const mistaken = workflow.replace("github.ref ", "github.branch ");
  const box = sandbox(t).write({ "good.yml": workflow, "mistaken.yml": mistaken });
  assert.equal(box.ok("actionlint good.yml"), "");
  const { status, stdout } = box.run("actionlint mistaken.yml");
  assert.equal(status, 1);
  assert.match(stdout, /"branch" is not defined/);
});
