import type { KeyObject } from "node:crypto";
import { type KeyOptions, Keyring, noKeyError } from "../../archive/keyring.js";
import type { OpenStream } from "../../archive/open-stream.js";
import { type EstreamError, reword } from "../../errors.js";
import { count } from "../../text/count.js";
import { quote } from "../../text/escape.js";
import type { Context } from "../command.js";
import { KeyFiles } from "./key-files.js";
import { UnwrapCommand } from "./unwrap-command.js";

export interface AccessOptions {
  identity?: string[];
  passphraseFile?: string;
  unwrapCommand?: string;
  signer?: string[];
  skipLocked?: boolean;
}

const CLUSTER_INFO = "cluster.info";

/** The keys that a reading command was given, and the streams that they leave locked. */
export class Access {
  readonly keyOptions: KeyOptions;
  readonly keyring: Keyring;
  lockedCount = 0;
  private firstLocked: Pick<OpenStream, "name" | "recipients"> | undefined;

  private constructor(
    readonly keyFiles: KeyFiles,
    keys: KeyObject[],
    readonly signers: KeyObject[],
    private readonly command: UnwrapCommand | undefined,
    private readonly skipLocked: boolean,
  ) {
    this.keyOptions = { keys, unwrap: command?.unwrap };
    this.keyring = new Keyring(this.keyOptions);
  }

  static async load(options: AccessOptions, context: Context): Promise<Access> {
    const keyFiles = new KeyFiles(context, options.passphraseFile);
    const keys = await keyFiles.loadOrFromEnvironment(options.identity, "decrypt");
    const signers = await keyFiles.load(options.signer ?? [], "verify");
    const { unwrapCommand } = options;
    const command =
      unwrapCommand === undefined ? undefined : new UnwrapCommand(unwrapCommand, context.reporter);
    return new Access(keyFiles, keys, signers, command, options.skipLocked ?? false);
  }

  noteLocked({ name, recipients }: OpenStream): void {
    this.lockedCount++;
    // A dump's cluster.info is locked for everyone, so any other stream is the real news.
    if (!this.firstLocked || this.firstLocked.name === CLUSTER_INFO)
      this.firstLocked = { name, recipients };
  }

  /** Throws `no-key` if any stream was locked, unless that was allowed. */
  requireUnlocked(): void {
    if (!this.firstLocked || this.skipLocked) return;
    const { name, recipients } = this.firstLocked;
    const error = noKeyError(quote(name), recipients);
    const others =
      this.lockedCount > 1 ? `, nor ${count(this.lockedCount - 1, "other stream")}` : "";
    const dumpHint =
      name === CLUSTER_INFO && this.keyring.given
        ? "in a MinIO dump, cluster.info is for MinIO's own key; --skip-locked passes over it"
        : undefined;
    throw this.explain(reword(error, error.message + others, { hint: error.hint ?? dumpHint }));
  }

  /** Adds to a `no-key` error what the user can do about it. */
  explain(error: EstreamError): EstreamError {
    if (error.code !== "no-key" || error.hint) return error;
    const usual = this.keyring.given
      ? "give the matching key with -i (estream keygen -y KEY -v shows a fingerprint), or go on without it with --skip-locked"
      : "give a private key with -i FILE, or its text in ESTREAM_IDENTITY";
    return reword(error, error.message, { hint: this.command?.refusal ?? usual });
  }
}
