// Wraps (encrypts) and unwraps data keys with a passphrase, as age files that use scrypt. The age
// package can do this too, but its scrypt would block the event loop for seconds, so we use Node's.
import { isUtf8 } from "node:buffer";
import { randomBytes, scrypt } from "node:crypto";
import { EstreamError, ioError } from "../../errors.js";
import { DATA_KEY_SIZE, type WrappedKey } from "../../format/blocks.js";
import { EMPTY } from "../../text/bytes.js";
import { decryptAgeFile, encryptAgeFile, fileKeyIn, stanzaArgument, stanzaBody } from "./age.js";
import { PASSPHRASE_KIND } from "./traits.js";
import { Memo, type Unwrapper, type Wrap, type Wrapper } from "./wrapper.js";

const LABEL = Buffer.from("age-encryption.org/v1/scrypt");
const SALT_SIZE = 16;
/**
 * The work factor is the base-2 logarithm of scrypt's cost N. 18 is age's default, and needs 256
 * MiB of memory.
 */
const WORK_FACTOR = 18;
const MAX_WORK_FACTOR = 20;
const MAX_WRAPS = 32;

function tooCostlyError(): EstreamError {
  const limits = `a work factor of ${MAX_WORK_FACTOR}, or ${MAX_WRAPS} ordinary passphrase wraps in one archive`;
  return new EstreamError("too-large", `the passphrase's scrypt work is past the limit: ${limits}`);
}

function stretch(passphrase: Buffer, salt: Buffer, workFactor: number): Promise<Buffer> {
  const N = 2 ** workFactor;
  return new Promise((resolve, reject) =>
    scrypt(
      passphrase,
      Buffer.concat([LABEL, salt]),
      32,
      { N, r: 8, p: 1, maxmem: 2048 * (N + 8) },
      (error, key) =>
        error
          ? reject(ioError("cannot run scrypt, which needs 256 MiB or more", error))
          : resolve(key),
    ),
  );
}

/**
 * Returns the scrypt work factor in an age file's header, or 0 if the file was not encrypted with a
 * passphrase.
 */
function workFactorOf(file: Buffer): number {
  const head = file.toString("latin1", 0, 128);
  return Number(/^age-encryption\.org\/v1\n-> scrypt \S{22} ([1-9]\d*)\n/.exec(head)?.[1] ?? 0);
}

/**
 * A budget for the scrypt work of all passphrase wraps in one archive, so that a crafted archive
 * cannot keep a reader busy without limit.
 */
export class ScryptWork {
  private left = MAX_WRAPS * 2 ** WORK_FACTOR;
  private readonly admitted = new Set<string>();

  /**
   * Charges a wrap to the budget, and returns false if it does not fit. Wraps of other kinds, and
   * repeats of a wrap, cost nothing.
   */
  admits({ kind, wrapped }: WrappedKey): boolean {
    if (kind !== PASSPHRASE_KIND) return true;
    const id = wrapped.toString("latin1");
    if (this.admitted.has(id)) return true;
    const workFactor = workFactorOf(wrapped);
    const cost = 2 ** Math.max(workFactor, WORK_FACTOR);
    if (workFactor > MAX_WORK_FACTOR || cost > this.left) return false;
    this.left -= cost;
    this.admitted.add(id);
    return true;
  }

  /**
   * Like `admits`, but throws `too-large` if the wrap does not fit. Writers call this so that they
   * never write an archive that readers would refuse.
   */
  require(wrap: WrappedKey): void {
    if (!this.admits(wrap)) throw tooCostlyError();
  }
}

/** Throws `too-large` if the wrap was marked as exceeding its archive's scrypt budget. */
export function checkAffordable(wrap: Wrap): void {
  if (wrap.tooCostly) throw tooCostlyError();
}

/**
 * A passphrase as a recipient. It encrypts and decrypts data keys, and caches the results because
 * scrypt is slow.
 */
export class Passphrase implements Wrapper, Unwrapper {
  readonly kind = PASSPHRASE_KIND;
  readonly fingerprint = PASSPHRASE_KIND;
  private readonly bytes: Buffer;
  /**
   * The variants of the passphrase that `decrypt` tries (see `spellingsOf`). Each try costs a run
   * of scrypt, so the variant that last succeeded is moved to the front.
   */
  private spellings: Buffer[];
  private readonly made = new Memo<Buffer>();
  private readonly opened = new Memo<Buffer | undefined>();

  constructor(passphrase: string | Uint8Array) {
    if (typeof passphrase !== "string" && !(passphrase instanceof Uint8Array)) {
      throw new EstreamError("usage", "a passphrase must be a string or bytes");
    }
    this.bytes = Buffer.from(passphrase);
    if (this.bytes.length === 0) throw new EstreamError("usage", "the passphrase is empty");
    this.spellings = spellingsOf(typeof passphrase === "string" ? this.bytes : passphrase);
  }

  encrypt(content: Buffer): Promise<Buffer> {
    return encryptAgeFile(content, async (fileKey) => {
      const salt = randomBytes(SALT_SIZE);
      const body = stanzaBody(fileKey, await stretch(this.bytes, salt, WORK_FACTOR));
      return { args: ["scrypt", stanzaArgument(salt), String(WORK_FACTOR)], body };
    });
  }

  async decrypt(file: Buffer): Promise<Buffer | undefined> {
    const workFactor = workFactorOf(file);
    if (workFactor === 0) return undefined;
    if (workFactor > MAX_WORK_FACTOR) throw tooCostlyError();
    return decryptAgeFile(file, async (stanza) => {
      const salt = Buffer.from(stanza.args[1], "base64");
      for (const spelling of this.spellings) {
        const fileKey = fileKeyIn(stanza, await stretch(spelling, salt, workFactor));
        if (!fileKey) continue;
        this.spellings = [...new Set([spelling, ...this.spellings])];
        return fileKey;
      }
      return undefined;
    });
  }

  async wrap(dataKey: Buffer): Promise<WrappedKey> {
    const wrapped = await this.made.get(dataKey.toString("hex"), () => this.encrypt(dataKey));
    return { kind: PASSPHRASE_KIND, publicKey: EMPTY, wrapped };
  }

  async unwrap({ kind, wrapped, tooCostly }: Wrap): Promise<Buffer | undefined> {
    if (kind !== PASSPHRASE_KIND || tooCostly) return undefined;
    const dataKey = await this.opened.get(wrapped.toString("latin1"), () => this.decrypt(wrapped));
    return dataKey?.length === DATA_KEY_SIZE ? dataKey : undefined;
  }

  async owns(wrap: Wrap, dataKey: Buffer): Promise<boolean> {
    return (await this.unwrap(wrap))?.equals(dataKey) === true;
  }
}

// The same passphrase can reach us as different bytes, depending on the system and on whether it
// came from a prompt, a file or a variable. The code below lists those variants.

/**
 * The property under which a typed passphrase carries its raw keystrokes, with only Backspace and
 * Ctrl-U applied. The prompt of earlier releases read passphrases that way, so archives and keys
 * that they wrote may need this variant.
 */
export const UNEDITED = Symbol("unedited");
export type GivenPassphrase = Uint8Array & { [UNEDITED]?: Buffer };

export function withoutLineEnd(text: string): string {
  return text.replace(/[\r\n]+$/, "");
}

/**
 * Returns the variants of a passphrase to try when decrypting. The bytes as given come first. The
 * others differ in Unicode normalization, in a final line end, or in editing keys.
 */
export function spellingsOf(passphrase: GivenPassphrase): Buffer[] {
  const given = Buffer.from(passphrase);
  const line = isUtf8(given) ? withoutLineEnd(given.toString()) : "";
  const forms = line === "" ? [] : [line, line.normalize("NFC"), line.normalize("NFD")];
  // Earlier releases took a final newline in ESTREAM_PASSPHRASE as part of the passphrase.
  const texts = [...forms, ...forms.map((form) => `${form}\n`)];
  const all = [given, passphrase[UNEDITED] ?? given, ...texts.map((text) => Buffer.from(text))];
  return all.filter((bytes, index) => all.findIndex((other) => other.equals(bytes)) === index);
}

/**
 * Returns a hint if the passphrase has an invisible feature that may be why it is wrong: a space at
 * either end, or bytes that are not UTF-8.
 */
export function hiddenFlaw(passphrase: Buffer): string | undefined {
  const text = withoutLineEnd(passphrase.toString());
  const flaws = [
    /^\s/.test(text) && "starts with a space",
    /\s$/.test(text) && "has a space at its end",
    text.includes("\ufffd") && "is not UTF-8",
  ].filter(Boolean);
  return flaws.length > 0 ? `the one given ${flaws.join(" and ")}` : undefined;
}

export function wrongPassphraseError(passphrase: Buffer): EstreamError {
  return new EstreamError("bad-key", "wrong passphrase for the key", {
    hint: hiddenFlaw(passphrase),
  });
}
