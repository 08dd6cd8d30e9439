import assert from "node:assert/strict";
import { test } from "node:test";
import { Writer } from "estream";
import { nodeZstd, wasmZstd } from "../../dist/codec/zstd.js";
import { build, collector, tryRead } from "../support/archives.js";
import {
  bytes,
  chunk,
  chunksOf,
  compress,
  crc,
  decompress,
  eof,
  identifier,
  little,
  readStored,
  stored,
  varint,
  ZSTD_CHUNK,
  zstdChunk,
} from "../support/chunks.js";
import { noise, prose } from "../support/data.js";
import { ID, isStart, NONE, parse } from "../support/forge.js";

const MIB = 1 << 20;
const text = prose(MIB + 1);
/** Where a frame's header changes shape, or its content takes another zstd block. */
const SIZES = [200, 255, 256, 65_791, 65_792, 131_072, 131_073, MIB / 2 + 1, MIB];
const typesOf = (stream) => chunksOf(stream).map(({ type }) => type);

test("small frames round-trip whatever the size of Node's buffer pool", async (t) => {
  const { poolSize } = Buffer;
  t.after(() => (Buffer.poolSize = poolSize));
  const content = text.subarray(0, 300);
  for (const size of [poolSize, 4096, 0, poolSize]) {
    Buffer.poolSize = size;
    assert.deepEqual(await decompress(await compress(content, { zstd: true })), content);
  }
});

test("each size round-trips at low and high levels", async () => {
  for (const size of [0, 1, 20, ...SIZES, MIB + 1]) {
    for (const level of size < 100_000 ? [1, 3, 22] : [1, 3]) {
      const content = text.subarray(0, size);
      const result = await decompress(await compress(content, { zstd: true, level }));
      assert.ok(content.equals(result), `${size} at ${level}`);
    }
  }
});

test("each block is one chunk, and is stored if it does not shrink", async () => {
  const content = Buffer.concat([text.subarray(0, MIB), noise(MIB), Buffer.alloc(999)]);
  const stream = await compress(content, { zstd: true });
  assert.deepEqual(typesOf(stream), [0xff, ZSTD_CHUNK, 1, ZSTD_CHUNK, 0x20]);
  assert.ok(content.equals(await decompress(stream)));
  assert.deepEqual(await compress(NONE, { zstd: true }), eof(0));
});

test("zstd is smaller than MinLZ, a higher level smaller still, and 3 is the default", async () => {
  const content = text.subarray(0, 100_000);
  const [minlz, usual, three, high] = await Promise.all(
    [{ compress: true }, { zstd: true }, { zstd: true, level: 3 }, { zstd: true, level: 19 }].map(
      (options) => compress(content, options),
    ),
  );
  assert.deepEqual(usual, three);
  assert.ok(high.length < usual.length && usual.length < minlz.length);
});

test(
  "Node's zstd and WebAssembly read each other",
  { skip: !nodeZstd() && "this Node has no zstd" },
  async () => {
    const providers = [nodeZstd(), wasmZstd()];
    for (const [writer, reader] of [providers, providers.toReversed()]) {
      for (const size of SIZES) {
        for (const level of [1, 3, 9]) {
          const content = text.subarray(0, size);
          const frame = Buffer.from(writer.compress(content, level));
          assert.ok(content.equals(reader.decompress(frame, size)));
          assert.ok(
            content.equals(await decompress(identifier(), zstdChunk(content, frame), eof(size))),
          );
        }
      }
    }
  },
);

test("an application's own use of the WebAssembly package does not disturb ours", async () => {
  const ours = wasmZstd();
  const content = text.subarray(0, 5000);
  const frame = Buffer.from(ours.compress(content, 3));
  const theirs = await import("@bokuweb/zstd-wasm");
  await theirs.init();
  assert.ok(content.equals(theirs.decompress(frame)));
  assert.ok(content.equals(ours.decompress(Buffer.from(theirs.compress(content)), 5000)));
});

// Frames made from RFC 8878, of blocks that repeat one byte.
const MAGIC = [0x28, 0xb5, 0x2f, 0xfd];
const run = (length, last = 1) => bytes(little((length << 3) | 2 | last, 3), "x");
const single = (size, ...blocks) => bytes(MAGIC, 0xa0, little(size, 4), ...blocks);
/** Its window is 2 ** `log` bytes, and `eighths` of that more. */
const windowed = (log, eighths, size, ...blocks) =>
  bytes(MAGIC, 0x80, ((log - 10) << 3) | eighths, little(size, 4), ...blocks);
const xs = "x".repeat(2048);
const halves = [run(1024, 0), run(1024)];
const whole = single(2048, run(2048));
const skippableFrame = bytes(0x50, 0x2a, 0x4d, 0x18, little(0, 4));
const large = Array.from({ length: 8 }, () => run(MIB / 8, 0));

test("each form of header is read, and zstd chunks mix with the others", async () => {
  const frames = [
    whole,
    bytes(MAGIC, 0x60, little(2048 - 256, 2), run(2048)),
    bytes(MAGIC, 0xe0, little(2048, 8), run(2048)),
    windowed(10, 0, 2048, ...halves),
    windowed(11, 0, 2048, ...halves),
  ];
  const chunks = frames.map((frame) => zstdChunk(xs, frame));
  const result = await decompress(identifier(), stored("a"), ...chunks, chunk(0x20));
  assert.equal(result.toString(), `a${xs.repeat(frames.length)}`);
});

const FAULTS = {
  "no frame": [/holds no zstd frame/, NONE],
  "an older format's magic": [/holds no zstd frame/, bytes(0x27, whole.subarray(1))],
  "a skippable frame first": [/holds no zstd frame/, bytes(skippableFrame, whole)],
  "a window just past the block": [/window is larger/, windowed(11, 1, 2048, ...halves)],
  "a window of 128 MiB": [/window is larger/, windowed(27, 0, 2048, ...halves)],
  "the largest window": [/window is larger/, windowed(41, 7, 2048, ...halves)],
  "no content size": [/state its block's size/, bytes(MAGIC, 0, 0, ...halves)],
  "a smaller content size": [/state its block's size/, single(2047, run(2047))],
  "a content size of 4 GiB": [/state its block's size/, single(2 ** 32 - 1, run(2048))],
  "a content size that is right in its low half": [
    /state its block's size/,
    bytes(MAGIC, 0xe0, little(2 ** 32 + 2048, 8), run(2048)),
  ],
  "a dictionary": [/needs a dictionary/, bytes(MAGIC, 0xa1, 7, little(2048, 4), run(2048))],
  "a dictionary id of zero": [
    /needs a dictionary/,
    bytes(MAGIC, 0xa2, 0, 0, little(2048, 4), run(2048)),
  ],
  "two frames that add up": [
    /does not end where/,
    bytes(single(1024, run(1024)), single(1024, run(1024))),
  ],
  "a second, huge frame": [/does not end where/, bytes(whole, windowed(27, 0, 2 ** 30, run(1)))],
  "a skippable frame last": [/does not end where/, bytes(whole, skippableFrame)],
  "a byte after the frame": [/does not end where/, bytes(whole, 0)],
  "half a header": [/does not end where/, whole.subarray(0, 7)],
  "no last block": [/does not end where/, single(2048, run(2048, 0))],
  "a block that is cut off": [/does not end where/, whole.subarray(0, -1)],
  "less content than stated": [/does not decode/, single(2048, run(2047))],
  "a byte more than stated": [/does not decode/, single(2048, run(2048, 0), run(1))],
  "far more than stated": [
    /does not decode/,
    single(2048, ...Array(400).fill(run(2048, 0)), run(1)),
  ],
  "a reserved bit": [/does not decode/, bytes(MAGIC, 0xa8, whole.subarray(5))],
  "a reserved type of block": [/does not decode/, single(2048, 0x07, 0, 0)],
  "a wrong checksum of its own": [/does not decode/, bytes(MAGIC, 0xa4, whole.subarray(5), "sums")],
  "more bytes than its block": [/impossibly small/, single(2048, little((2048 << 3) | 1, 3), xs)],
};

for (const [name, [message, frame]] of Object.entries(FAULTS)) {
  test(`a zstd chunk with ${name} is malformed`, async () => {
    const { code, error } = await readStored(identifier(), zstdChunk(xs, frame), eof(2048));
    assert.equal(code, "malformed");
    assert.match(error.message, message);
    assert.equal(String(await decompress(identifier(), zstdChunk(xs, whole), eof(2048))), xs);
  });
}

test("a zstd block is held to 1 MiB, to its stream's block size, and to its CRC", async () => {
  const over = zstdChunk("x".repeat(MIB + 1), single(MIB + 1, ...large, run(1)));
  assert.match((await readStored(identifier(), over, eof(MIB + 1))).error.message, /than 1 MiB/);
  assert.equal(await decompress(identifier(0), zstdChunk(xs, whole), eof(2048)), "malformed");
  assert.equal(await decompress(zstdChunk(xs, whole), eof(2048)), "malformed");
  const wrongCrc = chunk(ZSTD_CHUNK, crc("y"), varint(2048), whole);
  assert.equal(await decompress(identifier(), wrongCrc, eof(2048)), "checksum");
});

test("a stream's options overrule the writer's", async () => {
  const content = text.subarray(0, 20_000);
  const zstd = (level) => ({ zstd: true, level });
  // The writer's options, the stream's, and what the two come to.
  const cases = [
    [zstd(9), {}, zstd(9)],
    [zstd(9), { zstd: true }, zstd(9)],
    [zstd(9), { level: 1 }, zstd(1)],
    [zstd(9), { compress: true }, { compress: true }],
    [zstd(9), { compress: false }, {}],
    [zstd(9), { zstd: false }, {}],
    [{ compress: true }, { zstd: true }, zstd(3)],
    [{ compress: true }, { zstd: false }, { compress: true }],
    [{ compress: false, zstd: true }, {}, zstd(3)],
  ];
  for (const [defaults, own, expected] of cases) {
    const add = (writer) => writer.addStream("x", content, { encrypt: false, ...own });
    const data = parse(await build(add, defaults)).filter(({ id }) => id === ID.data);
    const written = Buffer.concat(data.map(({ fields }) => fields[0]));
    assert.ok(written.equals(await compress(content, expected)), JSON.stringify([defaults, own]));
  }
});

test("options that make no sense are refused before anything is written", async () => {
  const levels = [0, -1, 23, 2.5, NaN, "3"].map((level) => ({ zstd: true, level }));
  const refused = [
    ...levels,
    { level: 3 },
    { compress: true, level: 3 },
    { compress: true, zstd: true },
  ];
  const archive = await build(async (writer) => {
    for (const options of refused) {
      assert.throws(() => new Writer(collector(), options), { code: "usage" });
      await assert.rejects(writer.addStream("x", "y", { encrypt: false, ...options }), {
        code: "usage",
      });
    }
  });
  assert.deepEqual([(await tryRead(archive)).code, parse(archive).filter(isStart)], ["ok", []]);
});
