import { readInput } from "../../storage/input.js";
import { EstreamError } from "../../errors.js";
import { findKeys, MAX_KEY_FILE } from "../../keys/find.js";
import { textToBytes } from "../../text/bytes.js";
import { count } from "../../text/count.js";
import { decodeTextFile } from "../../text/decode.js";
import { quote } from "../../text/escape.js";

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
export class PassphraseFile {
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
