import type { RekeyPolicy } from "../../archive/key-plan.js";
import type { RekeyReport } from "../../archive/rekey-report.js";
import { rekey as rekeyArchive, rekeyPolicy, survey } from "../../archive/replace-keys.js";
import { isStdout, openArchiveTarget } from "../../disk/archive-target.js";
import { LeftoverSweeper } from "../../disk/atomic-file.js";
import { lockFile } from "../../disk/file-lock.js";
import { isStdin, type OpenInput, STDIN } from "../../disk/input.js";
import { readLists } from "../../disk/path-list.js";
import { statIfVisible } from "../../disk/paths.js";
import { EstreamError } from "../../errors.js";
import { archiveLabel, withArchive } from "../../jobs/read-archive.js";
import { rekeyInPlace } from "../../jobs/rekey-file.js";
import { count } from "../../text/count.js";
import type { CommandSpec, Context } from "../command.js";
import { RekeySummary } from "../display/rekey-summary.js";
import { Access, type AccessOptions } from "../options/reading-keys.js";
import { IDENTITIES, OUTPUT, PATH_LISTS, RECIPIENT, SIGNER } from "../options/shared.js";

interface Options extends AccessOptions {
  recipient?: string[];
  output?: string;
  force?: boolean;
  inPlace?: boolean;
  filesFrom?: string[];
  null?: boolean;
  encryptAll?: boolean;
  add?: boolean;
  rotate?: boolean;
  sign?: string;
  dropSignature?: boolean;
  passErrors?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

interface Job {
  access: Access;
  policy: RekeyPolicy;
  options: Options;
  context: Context;
  summary: RekeySummary;
  sweeper: LeftoverSweeper;
}

async function loadPolicy(options: Options, access: Access): Promise<RekeyPolicy> {
  const { keyFiles, keyOptions, signers } = access;
  const to = await keyFiles.loadOrFromEnvironment(options.recipient, "encrypt");
  if (to.length === 0) {
    throw new EstreamError("usage", "rekey needs the new recipient", { hint: "give -r KEY.pub" });
  }
  const sign = options.sign === undefined ? undefined : await keyFiles.load([options.sign], "sign");
  return rekeyPolicy({
    ...options,
    ...keyOptions,
    to,
    sign,
    signer: signers.length > 0 ? signers : undefined,
  });
}

async function rekeyToOutput({ source, stats }: OpenInput, job: Job): Promise<RekeyReport> {
  const { options, context } = job;
  const guarded = [...context.guarded, { id: stats, role: "the input; --in-place replaces that" }];
  const target = await openArchiveTarget(options.output, { force: options.force, guarded });
  let report: RekeyReport;
  try {
    report = await rekeyArchive(source, target.output, job.policy);
  } catch (error) {
    await target.output.settle();
    target.discard();
    throw error;
  }
  await target.commit((message) => context.reporter.warn(message));
  return report;
}

function lockArchive(path: string, { reporter }: Context): Promise<(() => void) | undefined> {
  return lockFile(path, () => reporter.note(`waiting for the lock on ${archiveLabel(path)}`));
}

async function rekeyOne(path: string, job: Job, verb: string | undefined): Promise<void> {
  const { access, policy, options, context } = job;
  context.reporter.working(path === STDIN ? "stdin" : path);
  const replacing = options.inPlace && !options.dryRun && statIfVisible(path)?.isFile();
  const unlock = replacing ? await lockArchive(path, context) : undefined;
  const report = await withArchive(path, context, verb, async (input) => {
    try {
      if (options.dryRun) return await survey(input.source, policy);
      if (!options.inPlace) return await rekeyToOutput(input, job);
      job.sweeper.sweep(path);
      return await rekeyInPlace(path, input, policy, context.reporter);
    } catch (error) {
      throw error instanceof EstreamError ? access.explain(error) : error;
    }
  }).finally(unlock);
  job.summary.add(path, report);
}

async function rekeyEach(paths: string[], job: Job): Promise<void> {
  const { reporter } = job.context;
  const { summary } = job;
  const { dryRun } = job.options;
  const sizes = reporter.progress.enabled
    ? paths.map((path) => Number(statIfVisible(path)?.size ?? 0))
    : [];
  const passes = dryRun ? 1 : 2;
  reporter.progress.start("rekeying", passes * sizes.reduce((sum, size) => sum + size, 0));
  for (const path of paths) {
    try {
      await rekeyOne(path, job, undefined);
    } catch (error) {
      if (!(error instanceof EstreamError) || paths.length === 1) throw error;
      summary.fail(path, error);
    }
  }
  reporter.progress.stop();
  summary.finish();
  const { changed, unchanged, failures } = summary;
  const outcome = `${changed} ${dryRun ? "to rekey" : "rekeyed"}, ${unchanged} unchanged, ${failures.length} failed`;
  const tally = `${count(paths.length, "archive")}: ${outcome}`;
  if (failures.length > 0) throw new EstreamError(failures[0].code, tally);
  if (paths.length > 1 || reporter.onTerminal || reporter.verbose) reporter.note(tally);
}

async function run(operands: string[], options: Options, context: Context): Promise<void> {
  const paths = [...new Set([...operands, ...(await readLists(options.filesFrom, options.null))])];
  if (paths.length === 0 && options.filesFrom)
    throw new EstreamError("usage", "the -T list names no archive");
  if (options.inPlace && (paths.length === 0 || paths.some(isStdin))) {
    throw new EstreamError("usage", "--in-place needs archives by name, not stdin");
  }
  if (paths.length > 1 && !options.inPlace && !options.dryRun) {
    throw new EstreamError("usage", "several archives cannot go to one output", {
      hint: "give --in-place to replace each of them",
    });
  }
  if (options.json && !options.inPlace && !options.dryRun && isStdout(options.output)) {
    throw new EstreamError("usage", "stdout cannot carry both the archive and --json", {
      hint: "give -o FILE or --in-place",
    });
  }
  if (paths.length <= 1) context.failureFields = { archive: paths[0] ?? STDIN, outcome: "failed" };
  const access = await Access.load(options, context);
  const policy = await loadPolicy(options, access);
  const summary = new RekeySummary(policy, options, context);
  const job = { access, policy, options, context, summary, sweeper: new LeftoverSweeper() };
  if (options.inPlace || paths.length > 1) return rekeyEach(paths, job);
  await rekeyOne(paths[0] ?? STDIN, job, "rekeying");
  summary.finish();
}

export const rekey: CommandSpec<Options> = {
  name: "rekey",
  summary: "give an archive new recipients, or new keys",
  description:
    "Rewrap each data key that -i opens for the -r keys, and copy all else. That is fast and keeps a signature, but the data keys stay the same: whoever has an old private key and an old copy can still read the new one. After a leak use --rotate, which encrypts everything anew.",
  arguments: [{ syntax: "[archive...]", help: "the archives; stdin if missing or -" }],
  options: [
    ...IDENTITIES,
    RECIPIENT,
    ...OUTPUT,
    {
      flags: "--in-place",
      help: "replace each archive atomically; safe to run again",
      conflicts: ["output"],
    },
    ...PATH_LISTS,
    { flags: "--add", help: "keep the present recipients as well" },
    { flags: "--encrypt-all", help: "wrap plain keys too" },
    { flags: "--skip-locked", help: "leave the keys that -i cannot open" },
    { flags: "--rotate", help: "encrypt everything anew under fresh data keys" },
    {
      flags: "--sign <file>",
      help: "with --rotate: sign with this key",
      conflicts: ["dropSignature"],
    },
    { flags: "--drop-signature", help: "with --rotate: let a signed archive lose its signature" },
    SIGNER,
    { flags: "--pass-errors", help: "copy a writer's error block instead of failing on it" },
    { flags: "--dry-run", help: "check, and say what would change" },
    { flags: "--json", help: "print a line for each archive: its outcome and its recipients" },
  ],
  examples: [
    [
      "hand a copy to someone else",
      "estream rekey a.estream -i old.key -r new.key.pub -o b.estream",
    ],
    [
      "a whole store",
      "find store -name '*.estream' | estream rekey --in-place -T - -i old.key -r new.key.pub",
    ],
    [
      "after a key has leaked",
      "estream rekey --in-place --rotate a.estream -i old.key -r new.key.pub",
    ],
  ],
  run,
};
