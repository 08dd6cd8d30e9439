// A real S3 server for test/interop. Start it by hand, with s3-server/start, to share it between runs.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { after } from "node:test";
import { fileURLToPath } from "node:url";
import { S3 } from "@aws-sdk/client-s3";
import { s3Environment } from "./relay.js";

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = "true";

const script = (name, ...words) =>
  execFileSync(fileURLToPath(new URL(`s3-server/${name}`, import.meta.url)), words, {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "inherit"],
  });

/**
 * Call it at the top of a test file. It starts the server unless that is running, and the last file
 * to finish stops a server that tests started. `s3` is the SDK's client, to look behind our back.
 */
export function s3Server() {
  const [, endpoint] = /AWS_ENDPOINT_URL=(\S+)/.exec(script("start", "--for", `${process.pid}`));
  const env = s3Environment(endpoint);
  Object.assign(process.env, env);
  const s3 = new S3({
    endpoint,
    region: "us-east-1",
    forcePathStyle: true,
    credentials: { accessKeyId: env.AWS_ACCESS_KEY_ID, secretAccessKey: env.AWS_SECRET_ACCESS_KEY },
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
  });
  after(() => {
    s3.destroy();
    script("stop", "--for", `${process.pid}`);
  });

  async function remove(Bucket) {
    for (const { Key, UploadId } of (await s3.listMultipartUploads({ Bucket })).Uploads ?? [])
      await s3.abortMultipartUpload({ Bucket, Key, UploadId });
    for (let more = true; more;) {
      const page = await s3.listObjectVersions({ Bucket });
      for (const { Key, VersionId } of [...(page.Versions ?? []), ...(page.DeleteMarkers ?? [])])
        await s3.deleteObject({ Bucket, Key, VersionId });
      more = page.IsTruncated;
    }
    await s3.deleteBucket({ Bucket });
  }

  /** A new bucket, which is removed after the test `t`. */
  async function bucket(t) {
    const Bucket = `test-${randomBytes(6).toString("hex")}`;
    await s3.createBucket({ Bucket });
    t.after(() => remove(Bucket));
    return {
      name: Bucket,
      put: (Key, Body, more) => s3.putObject({ Bucket, Key, Body, ...more }),
      get: async (Key) => Buffer.concat(await (await s3.getObject({ Bucket, Key })).Body.toArray()),
    };
  }

  return { endpoint, env, s3, bucket };
}
