// age's scrypt stanza. The package has one, but its scrypt would hold the event loop for seconds.
import { isUtf8 } from "node:buffer";
import { randomBytes, scrypt } from "node:crypto";
import { EstreamError, ioError } from "../../errors.js";
import { DATA_KEY_SIZE, type WrappedKey } from "../../format/blocks.js";
import { EMPTY } from "../../text/bytes.js";
import { decryptAgeFile, encryptAgeFile, fileKeyIn, stanzaArgument, stanzaBody } from "./age.js";
import { Memo, type Unwrapper, type Wrap, type Wrapper } from "./wrapper.js";

const KIND = "passphrase";
const LABEL = Buffer.from("age-encryption.org/v1/scrypt");
const SALT_SIZE = 16;
/** Work factors are logarithms. 18 is age's own, and takes 256 MiB. */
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

/** The work factor of an age file's first stanza, or 0 if that is not scrypt's. */
function workFactorOf(file: Buffer): number {
  const head = file.toString("latin1", 0, 128);
  return Number(/^age-encryption\.org\/v1\n-> scrypt \S{22} ([1-9]\d*)\n/.exec(head)?.[1] ?? 0);
}

/** Counts the work that one archive's passphrase wraps demand. */
export class ScryptWork {
  private left = MAX_WRAPS * 2 ** WORK_FACTOR;
  private readonly admitted = new Set<string>();

  admits({ kind, wrapped }: WrappedKey): boolean {
    if (kind !== KIND) return true;
    const id = wrapped.toString("latin1");
    if (this.admitted.has(id)) return true;
    const workFactor = workFactorOf(wrapped);
    const cost = 2 ** Math.max(workFactor, WORK_FACTOR);
    if (workFactor > MAX_WORK_FACTOR || cost > this.left) return false;
    this.left -= cost;
    this.admitted.add(id);
    return true;
  }

  /** For writers, who must not make what readers refuse. */
  require(wrap: WrappedKey): void {
    if (!this.admits(wrap)) throw tooCostlyError();
  }
}

export function checkAffordable(wrap: Wrap): void {
  if (wrap.tooCostly) throw tooCostlyError();
}

export class Passphrase implements Wrapper, Unwrapper {
  readonly kind = KIND;
  readonly fingerprint = KIND;
  private readonly bytes: Buffer;
  /** Each costs a run of scrypt, so the one that last opened something comes first. */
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
    return { kind: KIND, publicKey: EMPTY, wrapped };
  }

  async unwrap({ kind, wrapped, tooCostly }: Wrap): Promise<Buffer | undefined> {
    if (kind !== KIND || tooCostly) return undefined;
    const dataKey = await this.opened.get(wrapped.toString("latin1"), () => this.decrypt(wrapped));
    return dataKey?.length === DATA_KEY_SIZE ? dataKey : undefined;
  }

  async owns(wrap: Wrap, dataKey: Buffer): Promise<boolean> {
    return (await this.unwrap(wrap))?.equals(dataKey) === true;
  }
}

// One passphrase reaches us as different bytes, depending on the system and on how it was given.

/** The passphrase with most editing keys left in it, as the prompt of earlier releases read it. */
export const UNEDITED = Symbol("unedited");
export type GivenPassphrase = Uint8Array & { [UNEDITED]?: Buffer };

export function withoutLineEnd(text: string): string {
  return text.replace(/[\r\n]+$/, "");
}

/** The bytes to try when opening something, starting with those given. */
export function spellingsOf(passphrase: GivenPassphrase): Buffer[] {
  const given = Buffer.from(passphrase);
  const line = isUtf8(given) ? withoutLineEnd(given.toString()) : "";
  const forms = line === "" ? [] : [line, line.normalize("NFC"), line.normalize("NFD")];
  // Earlier releases took a final newline in ESTREAM_PASSPHRASE as part of the passphrase.
  const texts = [...forms, ...forms.map((form) => `${form}\n`)];
  const all = [given, passphrase[UNEDITED] ?? given, ...texts.map((text) => Buffer.from(text))];
  return all.filter((bytes, index) => all.findIndex((other) => other.equals(bytes)) === index);
}

/** What cannot be seen in a passphrase, and may be why it is wrong. */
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
