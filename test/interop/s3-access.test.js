import { test } from "node:test";
import { checkAccessProperty } from "../support/access-property.js";
import { s3Server } from "../support/s3-server.js";

const server = s3Server();

test("in a bucket, a rekey changes access by exactly what was asked, as its dry run predicts", async (t) => {
  const { name, put, get } = await server.bucket(t);
  const location = (folder) => new URL(`s3://${name}/${folder}/`);
  await checkAccessProperty({ location, put, get }, 50);
});
