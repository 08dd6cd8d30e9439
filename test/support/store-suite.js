// What every kind of store must do. Each test file says how to reach one kind from behind its back.
import assert from "node:assert/strict";
import { test } from "node:test";
import { readRange, readUpTo } from "../../dist/io/source.js";
import { Job } from "../../dist/jobs/job.js";
import { findArchives } from "../../dist/jobs/find-archives.js";
import { noise } from "./data.js";

/** These start as archives do, so that a store lets them be replaced. */
const [OLD, NEW] = [1, 2].map((seed) => Buffer.concat([Buffer.of(2, 1, 7), noise(700_000, seed)]));

const inJob = (work) => Job.run({}, {}, work);

async function fill(target, bytes) {
  target.output.write(bytes);
  await target.output.flush();
  return target;
}

/**
 * `reach(t)` gives `put(name, bytes)`, `get(name)`, and the places `from(name)` and `to(name)`.
 * `can` names what the store does beyond reading; it must refuse the rest.
 */
export function storeSuite(kind, can, reach) {
  const it = (title, check) => test(`${kind}: ${title}`, async (t) => check(await reach(t)));

  it("gives an archive's bytes, and any range of them if it can seek", async ({ put, from }) => {
    await put("a", OLD);
    await inJob(async (job) => {
      const { source, stored } = await job.open(from("a"));
      assert.equal(stored?.size, can.seek ? OLD.length : undefined);
      for (const [start, length] of can.seek
        ? [
            [0, 1],
            [5, 600_000],
            [OLD.length - 9, 99],
          ]
        : [])
        assert.deepEqual(
          await readRange(stored, start, length),
          OLD.subarray(start, start + length),
        );
      assert.deepEqual(await readUpTo(source, Infinity), OLD);
      assert.equal(await source.read(Buffer.alloc(1)), 0);
    });
  });

  it("stops reading when its job is cancelled", async ({ put, from }) => {
    await put("a", OLD);
    const stop = new AbortController();
    const reading = Job.run({ signal: stop.signal }, {}, async (job) => {
      const { source } = await job.open(from("a"));
      stop.abort("enough");
      await readUpTo(source, Infinity);
    });
    await assert.rejects(reading, (reason) => reason === "enough");
  });

  it("holds what was committed, or refuses to write", async ({ get, to }) => {
    const writing = inJob(async (job) => (await fill(await job.create(to("a"), {}), NEW)).commit());
    if (!can.create) return assert.rejects(writing, { code: "usage" });
    await writing;
    assert.deepEqual(await get("a"), NEW);
  });

  it("replaces an archive whole or not at all, or refuses to", async ({ put, get, from, to }) => {
    await put("a", OLD);
    const replace = (finish) =>
      inJob(async (job) => {
        const archive = await job.openToReplace(from("a"), {});
        await finish(await fill(await job.writeTo(archive.replacement()), NEW));
      });
    if (!can.replace) return assert.rejects(replace(assert.fail), { code: "usage" });
    await replace(() => undefined);
    await inJob(async (job) => fill(await job.create(to("a"), {}), NEW));
    assert.deepEqual(await get("a"), OLD);

    const theirs = OLD.subarray(0, 1000);
    const overtaken = replace((target) => Promise.resolve(put("a", theirs)).then(target.commit));
    await assert.rejects(overtaken, /changed while it was being rekeyed/);
    assert.deepEqual(await get("a"), theirs);

    await replace((target) => target.commit());
    assert.deepEqual(await get("a"), NEW);
  });

  if (!can.list) return;
  it("lists its archives in order, with their sizes", async ({ put, from }) => {
    for (const name of ["s/b.estream", "s/a/c.estream", "s/d.txt", "t/e.estream"])
      await put(name, Buffer.from(name));
    const found = await inJob((job) => findArchives([from("s/")], {}, job));
    assert.deepEqual(
      found.map(({ location, size }) => [String(location), size]),
      ["s/a/c.estream", "s/b.estream"].map((name) => [String(from(name)), name.length]),
    );
  });
}

export function bucketSuite(kind, server) {
  storeSuite(kind, { seek: true, create: true, replace: true, list: true }, async (t) => {
    const { name, put, get } = await server.bucket(t);
    const at = (key) => new URL(`s3://${name}/${key}`);
    return { put, get, from: at, to: at };
  });
}
