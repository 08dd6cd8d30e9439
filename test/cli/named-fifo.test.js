import assert from "node:assert/strict";
import { test } from "node:test";
import { sandbox } from "../support/sandbox.js";

// On macOS, a socket on a named FIFO gives the data and then never ends.
const AS_MACOS = `
Object.defineProperty(process, "platform", { value: "darwin" });
const net = require("node:net");
net.Socket = class extends net.Socket {
  push(chunk) {
    return chunk !== null && super.push(chunk);
  }
};`;

test("on macOS, a named FIFO is read to its end", (t) => {
  const content = "0123456789".repeat(30_000);
  const box = sandbox(t).write({ "macos.cjs": AS_MACOS, content });
  box.ok("mkfifo fifo");
  for (const input of ["fifo", "< fifo"]) {
    const pack = `NODE_OPTIONS="-r ./macos.cjs" estream pack --no-encrypt --checksum none ${input}`;
    box.ok(`cat content > fifo & ${pack} > t`);
    assert.equal(box.ok("estream unpack t -O"), content);
  }
});
