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

/** Node turns each byte that is not UTF-8 into this. */
const REPLACEMENT = "\ufffd";

/** A CI secret that is missing becomes an empty variable, which must not pass for no key at all. */
export function secretIn(variable: string, reporter: Reporter): string | undefined {
  const text = process.env[variable];
  if (text === "") reporter.warn(`${variable} is set but empty, so it gives no key`);
  return text;
}

/** Gets one run's passphrases: from a file or the environment, or else by asking. */
export class Passphrases {
  /** Nobody wants to type a passphrase twice. */
  private readonly typed = new Map<string, Buffer>();
  /** Whether `choose` took the passphrase of the file or the variable, which opens keys and archives too. */
  private choseStored = false;
  /** Whether to refuse, and not only warn, if a protected key's passphrase would become the archive's. */
  refusesSharing = false;
  /** The first protected key that the stored passphrase was used for. */
  private keyWithStored: string | undefined;
  private hasWarnedOfSharing = false;

  constructor(
    private readonly context: Context,
    private readonly file: string | undefined,
  ) {
    // It may be read only after the output has been opened.
    const id = file === undefined ? undefined : statIfVisible(file);
    if (id) context.guarded.push({ id, role: "the passphrase file" });
  }

  async forKey(label: string): Promise<Buffer> {
    const stored = await this.stored();
    const passphrase = stored ?? this.typed.get(label) ?? (await this.require(label));
    this.typed.set(label, passphrase);
    if (stored) this.keyWithStored ??= label;
    this.checkSharing();
    return passphrase;
  }

  /** Whoever is told the archive's passphrase would learn that of the private key too. */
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

  /** Undefined if there is none to be had: the job may do without. */
  async forArchive(): Promise<Buffer | undefined> {
    const passphrase =
      (await this.stored()) ?? (await this.ask("Passphrase for the archive being read"));
    return passphrase?.length ? passphrase : undefined;
  }

  /** One that will protect `what`. A typing mistake would lose that, so it is asked for twice. */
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

  /** Whether the file or the variable holds this passphrase. */
  async isStored(passphrase: Uint8Array): Promise<boolean> {
    return this.choseStored || (await this.stored())?.equals(passphrase) === true;
  }

  /** If no key has needed the passphrase file, it was given to open the archive. */
  async meantForArchive(): Promise<Buffer | undefined> {
    return this.file !== undefined && this.typed.size === 0 ? this.stored() : undefined;
  }

  private readonly variable = lazy(() => secretIn("ESTREAM_PASSPHRASE", this.context.reporter));

  private readonly readFile = lazy(async () =>
    this.file === undefined ? undefined : PassphraseFile.read(this.file),
  );

  /** The first line of the file, or else the environment's. */
  private async stored(): Promise<Buffer | undefined> {
    const file = await this.readFile();
    const text = file ? undefined : this.variable();
    return file?.passphrase ?? (text ? Buffer.from(text) : undefined);
  }

  /** Neither a file nor the prompt can give a line end, so a new passphrase should have none. */
  private newFromEnvironment(): Buffer | undefined {
    const text = this.variable();
    if (!text) return undefined;
    const passphrase = withoutLineEnd(text);
    if (/[\r\n]/.test(passphrase)) {
      this.context.reporter.warn(
        "ESTREAM_PASSPHRASE has several lines and all of them count, so no passphrase file or prompt can stand in for it",
      );
    }
    return Buffer.from(passphrase);
  }

  private async askTwice(what: string): Promise<Buffer> {
    const passphrase = await this.require(what);
    if (passphrase.equals(await this.require(what, "The same again"))) return passphrase;
    throw new EstreamError("usage", "the two passphrases differ");
  }

  /** A program that pipes data to us may have a question of its own, which comes first. */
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

/** First lines that anyone can guess or look up: those of key files, and public keys. */
const NO_SECRET = [
  /^-{4,5} ?BEGIN [^-]*-*$/,
  /^(# (created|public key): |PuTTY-User-Key-File-|age-encryption\.org\/)/,
  /^(Bag Attributes|Certificate:|[{[])$/,
  /^(age1[a-z0-9]{58,}$|(ssh|ecdsa|sk)-\S+\s+AAAA)/,
];

/** Text in an old encoding has some bytes that are not UTF-8. Random bytes have many. */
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

  /** For a passphrase that is to protect something. One that only opens is never questioned. */
  checkAsNew(warn: (message: string) => void): void {
    const { line, text } = this;
    const label = quote(this.path);
    const isCut = /[^\r\n]/.test(text.slice(line.length));
    const isCutBinary = isCut && isBinary(text);
    const mayStartKey = isCutBinary || (isCut && line.startsWith("# "));
    if (NO_SECRET.some((start) => start.test(line.trim())) || (mayStartKey && this.holdsKey())) {
      const message = `${label} looks like a key file: its first line would be the passphrase, and is no secret`;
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
