// The `pack` job. It checks the options, lists the inputs, has the `Packer` write them, and commits the
// archive.
import { pairsOf, refuseTogether } from "../../archive/options.js";
import { Builder, reportFailure } from "../../archive/write/builder.js";
import { checksumType, sealingKey, type WriterOptions } from "../../archive/write/writer.js";
import { prepareSums } from "../../codec/checksums.js";
import { codecFrom } from "../../codec/compress.js";
import { EstreamError } from "../../errors.js";
import type { Metadata } from "../../format/metadata.js";
import type { Destination } from "../../io/caller-streams.js";
import type { JobControl } from "../../io/job-control.js";
import type { Location } from "../../store/location.js";
import type { ObjectOptions } from "../../store/store.js";
import { hasStrayBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { quickStat } from "../../tree/read/small-file.js";
import type { Item } from "../../tree/read/walk.js";
import { Job, type JobOptions } from "../job.js";
import type { UnpackResult } from "../unpack/unpack.js";
import { fixedTime } from "./fixed-time.js";
import { type InputOptions, PackInputs, type PackPaths } from "./inputs.js";
import { type KeyRuleOptions, KeyRules } from "./key-rules.js";
import { OrdinaryWriter } from "./ordinary-writer.js";
import { Packer } from "./packer.js";
import { SolidWriter } from "./solid-writer.js";

/** An archive up to this size gets no index, because reading all of it is about as fast. */
const MIN_INDEXED_SIZE = 1 << 20;

export interface PackOptions
  extends KeyRuleOptions, InputOptions, WriterOptions, ObjectOptions, JobOptions {
  /** Default true: a sealed archive of more than 1 MiB gets an index. */
  index?: boolean;
  /** Compress small files together with zstd, and hide their names, sizes and number. Go cannot read that. */
  solid?: boolean;
  /** Let the output replace a file that is not an archive. */
  force?: boolean;
  /**
   * The largest size in bytes that an s3: output may reach. The default is 500 GiB, or enough for the
   * files.
   */
  maxUploadSize?: number;
  /** Labels for every stream. */
  meta?: Record<string, string> | ReadonlyMap<string, string>;
  /** The time to store for everything: a date, ISO 8601 or "@SECONDS". Without encryption, the same content then gives the same bytes. */
  mtime?: Date | string;
  /** Leave out what cannot be read, finish the archive, and then reject with `incomplete`. */
  keepGoing?: boolean;
}

export interface PackResult extends UnpackResult {
  /** The size of the archive in bytes. */
  size: number;
}

function labelsFrom(meta: PackOptions["meta"]): Metadata["labels"] {
  const pairs = pairsOf(meta, "meta");
  for (const [key, value] of pairs) {
    // MessagePack decoders refuse a key called __proto__.
    if (key !== "__proto__" && typeof value === "string" && !hasStrayBytes(key + value)) continue;
    throw new EstreamError(
      "usage",
      `--meta takes KEY=VALUE in UTF-8, not ${quote(`${key}=${value}`)}`,
    );
  }
  return pairs.length > 0 ? Object.fromEntries(pairs) : undefined;
}

/** Returns the total size of the files, or undefined if a pipe or a command makes that unknown. */
async function totalSize(items: Item[], control: JobControl): Promise<number | undefined> {
  if (items.some(({ type }) => type === "stream" || type === "command")) return undefined;
  let total = 0;
  for (const { type, path } of items) {
    if (type === "file") total += quickStat(path, true)?.size ?? 0;
    await control.checkpoint();
  }
  return total;
}

async function packInto(
  output: Location | Destination,
  paths: PackPaths,
  options: PackOptions,
  job: Job,
): Promise<PackResult> {
  const { solid = false, dereference = false, seal = true, index = true, mtime } = options;
  refuseTogether({ hideNames: options.hideNames, "encrypt: false": options.encrypt === false });
  refuseTogether({ solid, compress: options.compress });
  const hideNames = Boolean(options.hideNames) || (solid && options.encrypt !== false);
  const settings = {
    labels: labelsFrom(options.meta),
    time: mtime === undefined ? undefined : fixedTime(mtime),
    checksumType: checksumType(options.checksum),
    solid,
    hideNames,
    dereference,
  };
  const rules = await KeyRules.load(options, job.control);
  const compress = codecFrom(solid ? { zstd: true, level: options.level } : options);
  const signingKey = sealingKey(options);
  const inputs = await PackInputs.load(paths, options, job);
  if (hideNames && options.clear) {
    job.warn("streams that match --clear keep their names in the clear, and get no labels");
  }
  await prepareSums();
  job.control.check();
  job.guarded.push(...inputs.guarded);
  const target = await job.create(output, options);
  const outputPath = typeof output === "string" && output !== "-" ? output : undefined;
  let packer: Packer;
  try {
    const builder = new Builder(target.output, {
      seal,
      signingKey,
      index,
      reproducible: mtime !== undefined,
    });
    const items = await inputs.list(target.ids, job);
    if (options.onProgress || target.expect) job.totalBytes = await totalSize(items, job.control);
    // The archive is larger than the files, because each stream has a start and an end block.
    if (job.totalBytes !== undefined) target.expect?.(job.totalBytes + 1024 * items.length);
    const outputFiles = { ids: target.ids, path: outputPath };
    packer = new Packer(items, builder, { ...settings, compress }, rules, outputFiles, job);
    await packer.run(solid ? new SolidWriter(packer) : new OrdinaryWriter(packer));
    if (packer.written === 0) throw inputs.nothingToPack();
    for (const warning of rules.warnings()) job.warn(warning);
    job.lastCheck();
    await builder.finish({ index: solid || target.output.size > MIN_INDEXED_SIZE });
  } catch (error) {
    await reportFailure(target.output, "pack", error);

    throw error;
  }
  await target.commit();
  return { ok: true, files: packer.files, streams: packer.written, size: target.output.size };
}

/**
 * Packs files and folders into an archive. A file or an s3: object at `output` is replaced only by a
 * complete archive. If the output is a stream and the pack fails, the archive ends with an error block,
 * so readers refuse it.
 */
export async function pack(
  paths: PackPaths,
  output: string | URL | Destination,
  options: PackOptions = {},
): Promise<PackResult> {
  return Job.run(options, { type: "PackOptions", output }, (job) =>
    packInto(output, paths, options, job),
  );
}
