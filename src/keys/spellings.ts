// One passphrase reaches us as different bytes, depending on the system and on how it was given.
import { isUtf8 } from "node:buffer";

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
