// Downloads over connections that are slow. The clock is a mock, which the server advances as it sends.
import assert from "node:assert/strict";
import test from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { build } from "../support/archives.js";
import { stopClock } from "../support/clock.js";
import { noise } from "../support/data.js";
import { s3Environment, serve } from "../support/relay.js";
import { contents, setVariables } from "../support/remote-reading.js";

const MiB = 1 << 20;

/**
 * Serves an archive with `size` bytes of content. `pace(start)` may slow the answer for a range: it
 * gives how many `bytes` to send at a time, and the `seconds` that each such step takes.
 */
async function slowServer(t, size, pace) {
  const content = noise(size);
  const archive = await build((writer) => writer.addStream("a", content, { encrypt: false }));
  const ranges = [];
  const passTime = stopClock(t);
  const { url } = await serve(t, async (request, response) => {
    const [, from, to] = /(\d*)-(\d*)/.exec(request.headers.range);
    const start = from ? Number(from) : archive.length - to;
    const end = from ? Number(to) + 1 : archive.length;
    const range = { start, end, sent: 0 };
    if (from) ranges.push(range);
    const { bytes = Infinity, seconds = 0 } = (from && pace(start)) || {};
    const part = `bytes ${start}-${end - 1}/${archive.length}`;
    response.writeHead(206, { etag: '"1"', "content-range": part, "content-length": end - start });
    while (start + range.sent < end && !response.destroyed) {
      const step = archive.subarray(start + range.sent, Math.min(end, start + range.sent + bytes));
      range.sent += step.length;
      passTime(seconds);
      response.write(step);
      await nextTurn();
    }
    response.end();
  });
  setVariables(t, s3Environment(url));
  const read = async (location) => assert.ok((await contents(new URL(location))).equals(content));
  return { url, ranges, read };
}

const TRICKLE = { bytes: 100, seconds: 1 };

for (const kind of ["http", "s3"]) {
  test(`${kind}: a range of a split download that trickles is asked for again from where it stopped`, async (t) => {
    let slowStart;
    const { url, ranges, read } = await slowServer(t, 12 * MiB, (start) => {
      // The first connection keeps the reader waiting, so that the download is split.
      if (start === 0) return { bytes: MiB / 4, seconds: 0.2 };
      return start === (slowStart ??= start) && TRICKLE;
    });
    await read(kind === "s3" ? "s3://bucket/key" : url);
    const [slow, rest] = ranges.filter(({ end }) => end === ranges[1].end);
    assert.equal(slow.end - slow.start, 2 * MiB);
    assert.ok(slow.sent < MiB, `${slow.sent} bytes were waited for`);
    assert.ok(rest.start > slow.start && rest.start <= slow.start + slow.sent);
  });
}

test("a link that is slow for every range finishes, with few requests", async (t) => {
  const { url, ranges, read } = await slowServer(t, 6 * MiB, () => ({ bytes: 4000, seconds: 40 }));
  await read(url);
  assert.ok(ranges.length > 3 && ranges.length < 60, `${ranges.length} requests`);
});

test("a signed URL keeps a connection that trickles, as it may have expired", async (t) => {
  const { url, ranges, read } = await slowServer(t, MiB / 2, () => ({ bytes: 1000, seconds: 10 }));
  await read(`${url}/?Signature=x`);
  assert.equal(ranges.length, 1);
});
