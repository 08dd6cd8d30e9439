import { IndexCheck } from "../../archive/index/index-check.js";
import { checkArchive } from "../../archive/read/check.js";
import { Cursor } from "../../archive/read/cursor.js";
import type { Keyring } from "../../archive/read/keyring.js";
import { type ReadOptions, requiredSigners } from "../../archive/read/reader.js";
import type { Job, JobOptions } from "../job.js";
import { LockedStreams } from "../locked-streams.js";
import { type ArchiveInput, keyringFor, readingJob, withArchive } from "../read-archive.js";
import { VerifySummary } from "./summary.js";

export interface VerifyOptions extends ReadOptions, JobOptions {
  /** Succeed although the keys leave some streams locked. */
  skipLocked?: boolean;
}

/** What `estream verify --json` prints. */
export interface VerifyResult {
  ok: true;
  streams: number;
  decrypted: number;
  locked: number;
  /** Streams whose content nothing covered. */
  unchecked: number;
  sealed: boolean;
  /** The seal was checked with a recipient's key. */
  authenticated: boolean;
  /** The fingerprint of the key whose signature matches. Trust it only if you gave `signer`. */
  signer: string | null;
  /** What all this proves, in sentences. */
  summary: string[];
}

const STALE_INDEX =
  "the index does not fit the archive, so only a whole read is sure to give what was checked here; a rekey writes a new one";

/** Checks all of an archive that the keys allow, and rejects if any check fails. */
export function verify(input: ArchiveInput, options: VerifyOptions = {}): Promise<VerifyResult> {
  return readingJob(input, options, "VerifyOptions", (job) =>
    verifyArchive(input, keyringFor(options, job), options, job),
  );
}

export function verifyArchive(
  input: ArchiveInput,
  keyring: Keyring,
  options: VerifyOptions,
  job: Job,
): Promise<VerifyResult> {
  const signers = requiredSigners(options);
  return withArchive(input, job, async ({ source }) => {
    const index = new IndexCheck();
    const cursor = await Cursor.open(source, keyring, {
      signers,
      control: job.control,
      onBlock: (block, payloadSize) => index.observe(block, payloadSize),
    });
    const lockedStreams = new LockedStreams(keyring, options.skipLocked);
    const found = new VerifySummary();
    await checkArchive(cursor, {
      onStream: (stream) => {
        job.working(stream.name);
        found.add(stream, cursor.scanner.seal.wantsData);
        if (stream.locked && keyring.given) lockedStreams.add(stream);
      },
    });
    job.reportProgress();
    job.control.check();
    lockedStreams.requireNone();
    const proof = cursor.proof!;
    const { streams, decrypted, locked, unchecked } = found;
    const summary = found.sentences(proof, signers.length > 0);
    if (index.isStale(cursor.scanner)) {
      job.warn(STALE_INDEX);
      summary.push(STALE_INDEX);
    }
    const counts = { streams, decrypted, locked, unchecked };
    return { ok: true, ...counts, ...proof, signer: proof.signer ?? null, summary };
  });
}
