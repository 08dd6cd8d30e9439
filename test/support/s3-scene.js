import assert from "node:assert/strict";
import { relay, runAsync } from "./relay.js";
import { sandbox } from "./sandbox.js";

/** The S3 operation that a request through the relay stands for. */
export function operation({ method, url, headers }) {
  const query = new URL(url, "http://server").searchParams;
  const about = ["tagging", "acl"].find((name) => query.has(name));
  if (about) return `${method} ${about}`;
  if (query.has("uploads")) return "create";
  if (query.has("partNumber")) return headers["x-amz-copy-source"] ? "copy" : "part";
  if (query.has("uploadId")) return method === "POST" ? "complete" : "abort";
  return query.has("list-type") ? "list" : method;
}

/** For a relay's hook: an error in the server's place. */
export const refuse = (status, code) => ({
  answer: { status, body: `<Error><Code>${code}</Code><Message>refused</Message></Error>` },
});

/** A sandbox, a bucket that commands know as $B, and a relay between them. */
export async function scene(t, { s3, endpoint, bucket: newBucket, variables }, settings) {
  const [box, bucket, wire] = [sandbox(t), await newBucket(t, settings), await relay(t, endpoint)];
  const env = { ...wire.env, ...variables, B: `s3://${bucket.name}` };
  const Bucket = bucket.name;
  return {
    box,
    bucket,
    wire,
    env,
    Bucket,
    /** Requires this status, and stderr that matches. The relay then holds this line's requests. */
    async run(line, status = 0, pattern = /^$/) {
      wire.reset();
      const result = await runAsync(box, line, env);
      assert.equal(result.status, status, `${line}\n${result.stderr}`);
      assert.match(result.stderr, pattern);
      return result;
    },
    sent: (name) => wire.requests.filter((request) => operation(request) === name),
    on: (hooks) => (wire.hook = (request) => hooks[operation(request)]?.(request)),
    /** Requires that the object has these bytes, and that no upload is left open. */
    async holds(key, bytes) {
      assert.ok((await bucket.get(key)).equals(bytes), `${key} has other bytes`);
      assert.deepEqual((await s3.listMultipartUploads({ Bucket })).Uploads ?? [], []);
    },
  };
}

/** A hook that acts on its first request only. */
export function once(hook) {
  let used = false;
  return (request) => (used ? undefined : ((used = true), hook(request)));
}
