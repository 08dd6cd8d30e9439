import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { garage } from "../support/real-servers.js";
import { scene } from "../support/s3-scene.js";
import { bucketSuite } from "../support/store-suite.js";

const server = await garage();
bucketSuite("Garage", server);

test("on Garage, a key is removed from small and large archives, with no word of old versions", async (t) => {
  const s = await scene(t, server);
  s.box.write({ large: randomBytes(22 << 20), small: "small" });
  await s.run(
    "for f in small large; do estream pack $f -r ../a.pub -r ../b.pub -o $B/$f.estream; done",
  );
  await s.run("estream rekey -q --in-place $B/ -i ../a --remove ../b.pub");
  assert.ok(s.sent("copy").length > 0);
  await s.run(
    "estream info -q $B/ --not-for ../b.pub; estream unpack $B/large.estream -i ../a -O | cmp - large",
  );
  // Garage refuses a wrong region with an answer that names the right one.
  await s.run("AWS_REGION=us-east-1 estream list $B/small.estream");
});
