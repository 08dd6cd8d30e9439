// Obtains passphrases for keys and archives from --passphrase-file, from ESTREAM_PASSPHRASE or from
// a prompt. A passphrase from the file or the variable is called "stored" here.
import { EstreamError } from "../../errors.js";
import { findKeys, MAX_KEY_FILE } from "../../keys/find.js";
import { withoutLineEnd } from "../../keys/kinds/passphrase.js";
import { lazy } from "../../runtime.js";
import { awaitFirstBytes, readInput } from "../../store/file/input.js";
import { statIfVisible } from "../../system/paths.js";
import { decodeTextFile, textToBytes } from "../../text/bytes.js";
import { count, quote } from "../../text/messages.js";
import type { Context } from "../command.js";
import type { Reporter } from "../display/reporter.js";
import { askSecret } from "./prompt.js";

export const NO_TERMINAL_HINT = "give --passphrase-file FILE, or set ESTREAM_PASSPHRASE";

/** The Unicode replacement character, which Node substitutes for bytes that are not valid UTF-8. */
const REPLACEMENT = "\ufffd";

/**
 * Returns the value of an environment variable, and warns if it is set but empty. CI systems set a
 * missing secret to the empty string, and the user should learn why no key was found.
 */
export function secretIn(variable: string, reporter: Reporter): string | undefined {
  const text = process.env[variable];
  if (text === "") reporter.warn(`${variable} is set but empty, so it is ignored`);
  return text;
}

/**
 * Supplies the passphrases for one run of the program. It uses the passphrase file or the
 * environment variable if there is one, and otherwise prompts.
 */
export class Passphrases {
  /**
   * The passphrase already obtained for each protected key, by the key's label, so that the user is
   * not asked twice.
   */
  private readonly typed = new Map<string, Buffer>();
  /**
   * True if `choose` returned the stored passphrase as the new one. The same stored passphrase is
   * also used to decrypt keys and archives.
   */
  private choseStored = false;
  /** Whether to refuse, and not only warn, if a protected key's passphrase would become the archive's. */
  refusesSharing = false;
  /** The label of the first protected key that the stored passphrase was used for. */
  private keyWithStored: string | undefined;
  private hasWarnedOfSharing = false;

  constructor(
    private readonly context: Context,
    private readonly file: string | undefined,
  ) {
    // We protect the passphrase file from being overwritten now, because we may not read it until
    // after the output has been opened.
    const id = file === undefined ? undefined : statIfVisible(file);
    if (id) context.guarded.push({ id, role: "the passphrase file" });
  }

  /**
   * Returns the passphrase of the protected key named by `label`. Throws `bad-key` if none is
   * stored and there is no terminal to ask on.
   */
  async forKey(label: string): Promise<Buffer> {
    const stored = await this.stored();
    const passphrase = stored ?? this.typed.get(label) ?? (await this.require(label));
    this.typed.set(label, passphrase);
    if (stored) this.keyWithStored ??= label;
    this.checkSharing();
    return passphrase;
  }

  /**
   * Warns, or throws if `refusesSharing` is set, when the stored passphrase serves both a private
   * key and the new archive. Anyone who is told the archive's passphrase would then know the
   * private key's too.
   */
  private checkSharing(): void {
    const { keyWithStored: key } = this;
    if (!this.choseStored || key === undefined || this.hasWarnedOfSharing) return;
    if (this.refusesSharing) {
      throw new EstreamError("usage", `the passphrase of ${key} would become the archive's too`, {
        hint: "give the archive's new passphrase with --new-passphrase-file",
      });
    }
    this.hasWarnedOfSharing = true;
    this.context.reporter.warn(
      `the passphrase of ${key} becomes the archive's too, because one file or variable supplies both`,
    );
  }

  /**
   * Returns the passphrase for reading an archive, or undefined if none is available. That is not
   * an error, because the job may succeed without it.
   */
  async forArchive(): Promise<Buffer | undefined> {
    const passphrase =
      (await this.stored()) ?? (await this.ask("Passphrase for the archive being read"));
    return passphrase?.length ? passphrase : undefined;
  }

  /**
   * Returns a new passphrase to protect `what`, such as "the new key". A prompt asks twice, because
   * a typing mistake would make the data unrecoverable.
   */
  async choose(what: string): Promise<Buffer> {
    const { reporter } = this.context;
    const file = await this.readFile();
    file?.checkAsNew((message) => reporter.warn(message));
    const stored = file?.passphrase ?? this.newFromEnvironment();
    this.choseStored = stored !== undefined;
    this.checkSharing();
    const passphrase = stored ?? (await this.askTwice(what));
    if (passphrase.length === 0) throw new EstreamError("usage", "the passphrase is empty");
    if (!file && passphrase.includes(REPLACEMENT)) {
      throw new EstreamError("usage", "the passphrase is not UTF-8", {
        hint: "give it in --passphrase-file",
      });
    }
    return passphrase;
  }

  /**
   * Returns whether `passphrase`, the new passphrase, is the same as the one in the file or the
   * environment variable.
   */
  async isStored(passphrase: Uint8Array): Promise<boolean> {
    return this.choseStored || (await this.stored())?.equals(passphrase) === true;
  }

  /**
   * Returns the passphrase in the passphrase file if no protected key has used it, because the file
   * must then be meant for the archive. Otherwise returns undefined.
   */
  async meantForArchive(): Promise<Buffer | undefined> {
    return this.file !== undefined && this.typed.size === 0 ? this.stored() : undefined;
  }

  private readonly variable = lazy(() => secretIn("ESTREAM_PASSPHRASE", this.context.reporter));

  private readonly readFile = lazy(async () =>
    this.file === undefined ? undefined : PassphraseFile.read(this.file),
  );

  /**
   * Returns the first line of the passphrase file or, if there is no such file, the value of
   * ESTREAM_PASSPHRASE.
   */
  private async stored(): Promise<Buffer | undefined> {
    const file = await this.readFile();
    const text = file ? undefined : this.variable();
    return file?.passphrase ?? (text ? Buffer.from(text) : undefined);
  }

  /**
   * Returns ESTREAM_PASSPHRASE as a new passphrase, without any final line end. It warns if the
   * value has several lines, because such a passphrase could not be given later through a file or
   * the prompt.
   */
  private newFromEnvironment(): Buffer | undefined {
    const text = this.variable();
    if (!text) return undefined;
    const passphrase = withoutLineEnd(text);
    if (/[\r\n]/.test(passphrase)) {
      this.context.reporter.warn(
        "ESTREAM_PASSPHRASE has several lines and all of them count, so it cannot be given later in a passphrase file or at the prompt",
      );
    }
    return Buffer.from(passphrase);
  }

  private async askTwice(what: string): Promise<Buffer> {
    const passphrase = await this.require(what);
    if (passphrase.equals(await this.require(what, "The same again"))) return passphrase;
    throw new EstreamError("usage", "the two passphrases differ");
  }

  /**
   * Prompts for a passphrase. If our input is a pipe, we first wait for its first bytes, because
   * the program that writes to it may be showing a prompt of its own.
   */
  private ask(prompt: string): Promise<Buffer | undefined> {
    const { reporter, inputs = [] } = this.context;
    return reporter.progress.aside(() => askSecret(prompt, () => awaitFirstBytes(inputs)));
  }

  private async require(what: string, prompt = `Passphrase for ${what}`): Promise<Buffer> {
    const passphrase = await this.ask(prompt);
    if (passphrase) return passphrase;
    throw new EstreamError(
      "bad-key",
      `${what} needs a passphrase, and there is no terminal to ask on`,
      {
        hint: NO_TERMINAL_HINT,
      },
    );
  }
}

/**
 * Patterns for lines that must not become a passphrase, because anyone can guess them or look them
 * up: the first lines of key files, and public keys.
 */
const NO_SECRET = [
  /^-{4,5} ?BEGIN [^-]*-*$/,
  /^(# (created|public key): |PuTTY-User-Key-File-|age-encryption\.org\/)/,
  /^(Bag Attributes|Certificate:|[{[])$/,
  /^(age1[a-z0-9]{58,}$|(ssh|ecdsa|sk)-\S+\s+AAAA)/,
];

/**
 * Returns whether a file's content looks binary: it has control characters, or more than a quarter
 * of it is invalid UTF-8. A few invalid bytes are allowed, because text in an old encoding has
 * some.
 */
function isBinary(text: string): boolean {
  const strayBytes = text.match(/\p{Surrogate}/gu)?.length ?? 0;
  return /(?![\t\n\f\r])\p{Control}/u.test(text) || strayBytes > text.length / 4;
}

/** A file whose first line is a passphrase. */
class PassphraseFile {
  readonly passphrase: Buffer;
  private readonly text: string;
  private readonly line: string;

  private constructor(
    private readonly path: string,
    private readonly bytes: Buffer,
  ) {
    this.text = decodeTextFile(bytes);
    this.line = this.text.split(/[\r\n]/, 1)[0];
    this.passphrase = textToBytes(this.line);
  }

  static async read(path: string): Promise<PassphraseFile> {
    return new PassphraseFile(path, (await readInput(path, "the passphrase", MAX_KEY_FILE)).bytes);
  }

  /**
   * Checks a passphrase that is about to protect something new. Throws if the file looks like a key
   * file, and warns if it is binary and only its start would be used. Passphrases that only decrypt
   * are never checked.
   */
  checkAsNew(warn: (message: string) => void): void {
    const { line, text } = this;
    const label = quote(this.path);
    const isCut = /[^\r\n]/.test(text.slice(line.length));
    const isCutBinary = isCut && isBinary(text);
    const mayStartKey = isCutBinary || (isCut && line.startsWith("# "));
    if (NO_SECRET.some((start) => start.test(line.trim())) || (mayStartKey && this.holdsKey())) {
      const message = `${label} looks like a key file: its first line would be the passphrase, and that line is not secret`;
      throw new EstreamError("usage", message, {
        hint: "to encrypt for a key, give it with -r; a passphrase file starts with the passphrase",
      });
    }
    if (!isCutBinary) return;
    warn(
      `${label} is not text, and only the ${count(this.passphrase.length, "byte")} before its first CR or LF will be the passphrase; write random bytes as base64 on one line`,
    );
  }

  private holdsKey(): boolean {
    return findKeys(this.bytes).some(({ kind }) => kind === "key" || kind === "protected");
  }
}
