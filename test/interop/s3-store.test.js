import { s3Server } from "../support/s3-server.js";
import { storeSuite } from "../support/store-suite.js";

const server = s3Server();

storeSuite("a bucket", { seek: true, create: true, replace: true, list: true }, async (t) => {
  const { name, put, get } = await server.bucket(t);
  const at = (key) => new URL(`s3://${name}/${key}`);
  return { put, get, from: at, to: at };
});
