// The `verify` job, which reads a whole archive, makes every check that the given keys allow, and says
// in sentences what those checks prove.
import { IndexCheck } from "../archive/index/index-writer.js";
import { checkStream, Cursor, forEachStream } from "../archive/read/cursor.js";
import { type AllKeyOptions, LOCKED_KEYS } from "../archive/read/keyring.js";
import type { OpenStream } from "../archive/read/open-stream.js";
import { type ReadOptions, requiredSigners } from "../archive/read/reader.js";
import type { Proof } from "../archive/read/judge-seal.js";
import { shortFingerprint } from "../keys/key.js";
import { lazy } from "../runtime.js";
import type { Location } from "../store/location.js";
import { count, quote } from "../text/messages.js";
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
  /** How many streams had nothing to check their content against. */
  unchecked: number;
  /** The total size of the files, as measured. It is null if any stream is locked. */
  contentSize: number | null;
  sealed: boolean;
  /**
   * Whether the seal was checked with a recipient's key, and no content is under a plain key that
   * would let anyone edit it.
   */
  authenticated: boolean;
  /**
   * Set in place of `authenticated` if the seal was checked with a recipient's key, but some content
   * is under a plain key.
   */
  partlyAuthenticated?: true;
  /**
   * How many streams anyone could have rewritten, because they need no key and no seal or signature
   * guards them.
   */
  unprotected: number;
  /** The names of the first 1,000 unprotected streams. */
  unprotectedNames: string[];
  /** The fingerprint of the key whose signature matches. Trust it only if you gave `signer`. */
  signer: string | null;
  /** What all this proves, in sentences. */
  summary: string[];
}

const MAX_NAMES = 1000;
const MAX_NAMES_IN_SENTENCE = 5;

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

/**
 * Verifies several archives, and rejects at the end if any failed. Each archive gets its own keyring,
 * so that no result depends on another, but the user is asked for each passphrase only once.
 */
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
  const { streams: unprotected, names: unprotectedNames } = found.unprotected(
    proof,
    signers.length > 0,
  );
  return {
    ok: true,
    ...counts,
    unprotected,
    unprotectedNames,
    ...proof,
    signer: proof.signer ?? null,
    summary,
  };
}

/** Counts names, and keeps the first `MAX_NAMES` of them. */
class Tally {
  streams = 0;
  readonly names: string[] = [];

  add(names: readonly string[]): void {
    this.streams += names.length;
    this.names.push(...names.slice(0, MAX_NAMES - this.names.length));
  }

  get listing(): string {
    const shown = this.names.slice(0, MAX_NAMES_IN_SENTENCE).map(quote);
    const more = this.streams - shown.length;
    return shown.join(", ") + (more > 0 ? ` and ${more} more` : "");
  }
}

/** What `verify` proved, and what it could not. */
class VerifySummary {
  streams = 0;
  /** How many files were decrypted. Decrypting authenticates a file, unless its key is a plain key. */
  decrypted = 0;
  locked = 0;
  /** How many streams had nothing to check their content against. */
  unchecked = 0;
  private readonly underPlainKey = new Tally();
  /** The files that anyone can read: they are under a plain key, or are not encrypted. */
  private readonly readableByAll = new Tally();

  add(stream: OpenStream, inSealDigest: boolean): void {
    const { key, start } = stream;
    const files = stream.names.length;
    this.streams += files;
    if (stream.locked) this.locked += files;
    else if (key) this.decrypted += files;
    if (stream.underPlainKey) this.underPlainKey.add(stream.names);
    if (stream.underPlainKey || !key) this.readableByAll.add(stream.names);
    const checkedByReading = !stream.locked && (key !== undefined || start.compressed);
    if (start.checksumType === 0 && !checkedByReading && !inSealDigest) this.unchecked++;
  }

  /**
   * Returns the files that anyone could have rewritten. An unsigned seal covers a hash of unencrypted
   * content, but not of encrypted content, so it does not protect the content under a plain key.
   */
  unprotected({ authenticated, partlyAuthenticated }: Proof, trusted: boolean): Tally {
    if (trusted || authenticated) return new Tally();
    return partlyAuthenticated ? this.underPlainKey : this.readableByAll;
  }

  /**
   * Returns the summary. `trusted` is true if the caller required a signer, since any forger can sign
   * with a key of their own.
   */
  sentences(proof: Proof, trusted: boolean): string[] {
    const { locked, unchecked, underPlainKey } = this;
    const exposed = trusted || proof.authenticated ? 0 : underPlainKey.streams;
    const decrypted = this.decrypted - exposed;
    return [
      sealSentence(proof, trusted, locked > 0),
      decrypted > 0 && `${count(decrypted, "stream")} decrypted and authenticated`,
      locked > 0 && `${count(locked, "stream")} not decrypted, for lack of a key`,
      unchecked > 0 &&
        `${count(unchecked, "stream")} with no checksum, so damage there would not show`,
      underPlainKey.streams > 0 &&
        `${count(underPlainKey.streams, "stream")} under a key that is stored in the clear`,
      exposed > 0 &&
        `not protected, as anyone with that key can rewrite them: ${underPlainKey.listing}`,
    ].filter((sentence) => sentence !== false);
  }
}

function sealSentence(
  { sealed, authenticated, partlyAuthenticated, signer }: Proof,
  trusted: boolean,
  someLocked: boolean,
): string {
  if (signer) {
    const signed = `sealed and signed by ${shortFingerprint(signer)}`;
    return trusted
      ? `${signed}, as required: names, order and content are what that key signed`
      : `${signed}; give --signer KEY to require a signer that you trust`;
  }
  if (partlyAuthenticated) {
    const doubtful = `the streams under a plain key${someLocked ? " and the locked ones" : ""}`;
    return `sealed: names and order are as packed, but ${doubtful} may have been edited; there is no signature`;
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
