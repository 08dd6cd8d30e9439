import { IndexCheck } from "../archive/index/index-writer.js";
import { checkStream, Cursor, forEachStream } from "../archive/read/cursor.js";
import { type AllKeyOptions, LOCKED_KEYS } from "../archive/read/keyring.js";
import type { OpenStream } from "../archive/read/open-stream.js";
import { type ReadOptions, requiredSigners } from "../archive/read/reader.js";
import type { Proof } from "../archive/read/seal-check.js";
import { shortFingerprint } from "../keys/key.js";
import { lazy } from "../runtime.js";
import type { Location } from "../store/location.js";
import { count } from "../text/messages.js";
import { eachArchive, requireNoFailure, type StoreOptions } from "./each-archive.js";
import { type ArchiveInput, Job, type JobOptions, type VersionOptions } from "./job.js";
import { LockedStreams } from "./select-streams.js";

export interface VerifyOptions extends ReadOptions, VersionOptions, JobOptions {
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
  /** The total of the streams' contents, as measured. Null if any is locked. */
  contentSize: number | null;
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

const OLDER_DUMP =
  "an older MinIO dump: all of it decrypted and authenticated, with a key that it does not hold";

/** Checks all of an archive that the keys allow, and rejects if any check fails. */
export function verify(input: ArchiveInput, options: VerifyOptions = {}): Promise<VerifyResult> {
  return Job.run(options, { type: "VerifyOptions", input }, (job) =>
    verifyArchive(input, options, job),
  );
}

/** Each archive has its own keyring, so that no result depends on another. No question comes twice. */
export function verifyEach(
  locations: Location[],
  options: VerifyOptions & AllKeyOptions & StoreOptions<VerifyResult & { archive: string }>,
): Promise<void> {
  const { passphrase, unwrapAny, [LOCKED_KEYS]: locked } = options;
  const askingOnce = {
    ...options,
    passphrase: typeof passphrase === "function" ? lazy(passphrase) : passphrase,
    [LOCKED_KEYS]: locked?.map((key) => ({ ...key, unlock: lazy(key.unlock) })),
  };
  return Job.run(options, {}, async (job) => {
    let passed = 0;
    const failures = await eachArchive(locations, job, {
      match: options.match,
      versionId: options.versionId,
      oneByOne: unwrapAny !== undefined,
      namesWarnings: true,
      run: ({ location }, part) => verifyArchive(location, askingOnce, part),
      onDone: (result, archive) => (passed++, options.onResult?.({ archive, ...result })),
      onFailure: options.onResult,
    });
    const tally = `${count(passed + failures.length, "archive")}: ${passed} ok, ${failures.length} failed`;
    requireNoFailure(failures, tally);
    job.note(tally);
  });
}

async function verifyArchive(
  input: ArchiveInput,
  options: VerifyOptions,
  job: Job,
): Promise<VerifyResult> {
  const [keyring, signers] = [job.keyring(options), requiredSigners(options)];
  const { source } = await job.open(input);
  const index = new IndexCheck();
  const cursor = await Cursor.open(source, keyring, {
    signers,
    control: job.control,
    onBlock: (block, payloadSize) => index.observe(block, payloadSize),
  });
  const lockedStreams = new LockedStreams(keyring, options.skipLocked);
  const found = new VerifySummary();
  let size = 0;
  await forEachStream(cursor, async (stream) => {
    stream.names.forEach(job.working);
    found.add(stream, cursor.scanner.seal.wantsData);
    if (stream.locked && keyring.given) lockedStreams.add(stream);
    size += await checkStream(stream);
  });
  job.lastCheck();
  lockedStreams.requireNone();
  const proof = cursor.proof!;
  const { streams, decrypted, locked, unchecked } = found;
  const summary = cursor.isOlderDump ? [OLDER_DUMP] : found.sentences(proof, signers.length > 0);
  if (index.isStale(cursor.scanner)) {
    job.warn(STALE_INDEX);
    summary.push(STALE_INDEX);
  }
  const counts = { streams, decrypted, locked, unchecked, contentSize: locked > 0 ? null : size };
  return { ok: true, ...counts, ...proof, signer: proof.signer ?? null, summary };
}

/** What `verify` proved, and what it could not. */
class VerifySummary {
  streams = 0;
  /** Encrypted streams that were decrypted, which authenticates them. */
  decrypted = 0;
  locked = 0;
  /** Streams with nothing at all to check their content against. */
  unchecked = 0;
  private underPlainKey = 0;

  add(stream: OpenStream, inSealDigest: boolean): void {
    const { key, start } = stream;
    const files = stream.names.length;
    this.streams += files;
    if (stream.locked) this.locked += files;
    else if (key) this.decrypted += files;
    if (key?.stored.plain) this.underPlainKey += files;
    const checkedByReading = !stream.locked && (key !== undefined || start.compressed);
    if (start.checksumType === 0 && !checkedByReading && !inSealDigest) this.unchecked++;
  }

  /** `trusted` says that the signer was required, and is not merely whoever the archive names. */
  sentences(proof: Proof, trusted: boolean): string[] {
    const { locked, decrypted, unchecked, underPlainKey } = this;
    return [
      sealSentence(proof, trusted, locked > 0),
      decrypted > 0 && `${count(decrypted, "stream")} decrypted and authenticated`,
      locked > 0 && `${count(locked, "stream")} not decrypted, for lack of a key`,
      unchecked > 0 &&
        `${count(unchecked, "stream")} with no checksum, so damage there would not show`,
      underPlainKey > 0 &&
        `${count(underPlainKey, "stream")} under a key that is stored in the clear`,
    ].filter((sentence) => sentence !== false);
  }
}

function sealSentence(
  { sealed, authenticated, signer }: Proof,
  trusted: boolean,
  someLocked: boolean,
): string {
  if (signer) {
    const signed = `sealed and signed by ${shortFingerprint(signer)}`;
    return trusted
      ? `${signed}, as required: names, order and content are what that key signed`
      : `${signed}; give --signer KEY to require a signer that you trust`;
  }
  if (authenticated) {
    const proved = someLocked
      ? "names and order are as packed, but the locked streams may have been edited"
      : "names, order and content are as packed";
    return `sealed: ${proved}; there is no signature to say by whom`;
  }
  return sealed
    ? "checksums only: the seal rules out accidents, but ruling out edits takes a recipient's key"
    : "checksums only: there is no seal, so names, metadata and the order of streams are unprotected";
}
