import { test } from "node:test";
import { checkAccessProperty } from "../support/access-property.js";
import { sandbox } from "../support/sandbox.js";
import { runs } from "../support/sweep.js";

test("on disk, a rekey changes access by exactly what was asked, as its dry run predicts", async (t) => {
  const box = sandbox(t);
  const place = {
    location: (folder) => box.path(folder),
    put: (name, bytes) => box.write({ [name]: bytes }),
    get: (name) => box.bytes(name),
  };
  await checkAccessProperty(place, runs(200));
});
