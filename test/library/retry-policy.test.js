// The retry policy by itself, on a clock that only its pauses advance.
import assert from "node:assert/strict";
import test from "node:test";
import { EstreamError } from "../../dist/errors.js";
import { CorrectedFailure, RetryPolicy, TransientFailure } from "../../dist/store/retry-policy.js";
import { setVariables } from "../support/remote-reading.js";

function setUp(t) {
  setVariables(t, { ESTREAM_RETRY_TIME: "300" });
  const seen = { seconds: 0, attempts: 0 };
  t.mock.method(process, "uptime", () => seen.seconds);
  const policy = new RetryPolicy(() => {});
  policy.pause = async (milliseconds) => void (seen.seconds += Math.ceil(milliseconds / 1000));
  const failing = (server, error = () => new TransientFailure("io", "down")) =>
    policy.retry({ server, attempt: () => (seen.attempts++, Promise.reject(error())) });
  return { policy, seen, failing };
}

test("an outage is waited out once for each server", async (t) => {
  const { policy, seen, failing } = setUp(t);
  for (const [server, seconds] of [
    ["one", 300],
    ["one", 300],
    ["other", 600],
  ]) {
    policy.noteAnswer(server);
    await assert.rejects(failing(server), /no progress for 300 s/);
    assert.equal(seen.seconds, seconds);
  }
});

test("a request that was given up on is not repeated by the request around it", async (t) => {
  const { policy, seen, failing } = setUp(t);
  policy.noteAnswer("outer");
  await assert.rejects(policy.retry({ server: "outer", attempt: () => failing("inner") }), /down$/);
  assert.equal(seen.attempts, 3);
});

test("a correction is tried without a pause, and only as often as it allows", async (t) => {
  const { seen, failing } = setUp(t);
  const refusal = new EstreamError("io", "refused");
  await assert.rejects(
    failing("one", () => new CorrectedFailure(refusal, "clock", 3)),
    refusal,
  );
  assert.deepEqual(seen, { seconds: 0, attempts: 4 });
});
