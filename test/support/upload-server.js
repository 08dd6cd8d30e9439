// A mock of S3 that takes uploads, for the tests that cannot start a real server.
import { createHash } from "node:crypto";
import { serve } from "./relay.js";
import { operation } from "./s3-scene.js";

/** Takes one upload at a time. `stored()` gives the object of the last one that was completed. */
export async function uploadServer(t) {
  let [parts, object] = [[], undefined];
  const { url } = await serve(t, async (request, response) => {
    const chunks = await request.toArray().catch(() => undefined);
    if (!chunks) return;
    const body = Buffer.concat(chunks);
    const md5 = createHash("md5").update(body).digest();
    const name = operation(request);
    if (name === "create") {
      parts = [];
      return void response.end("<Result><UploadId>1</UploadId></Result>");
    }
    if (name === "complete") {
      object = Buffer.concat(parts);
      return void response.end("<Result><ETag>1</ETag></Result>");
    }
    if (request.method !== "PUT")
      return void response.writeHead(name === "abort" ? 204 : 404).end();
    if (request.headers["content-md5"] !== md5.toString("base64"))
      return void response.writeHead(400).end("<Error><Code>InvalidDigest</Code></Error>");
    if (name === "part") parts[/partNumber=(\d+)/.exec(request.url)[1] - 1] = body;
    else object = body;
    response.writeHead(200, { etag: `"${md5.toString("hex")}"` }).end();
  });
  return { url, stored: () => object };
}
