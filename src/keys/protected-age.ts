// An age identity under a passphrase is an age file that holds the key file.
import { EstreamError } from "../errors.js";
import { startsWith } from "../text/bytes.js";
import { decodeTextFile } from "../text/decode.js";
import { otherText, readKeyText } from "./key-text.js";
import { loadAge } from "./kinds/age-file.js";
import { Passphrase } from "./kinds/passphrase.js";

const ARMOUR = /-----BEGIN\s+AGE\s+ENCRYPTED\s+FILE-----([^-]*)/;
const SCRYPT_HEAD = Buffer.from("age-encryption.org/v1\n-> scrypt ");

export async function protectAgeKey(keyFile: string, passphrase: Buffer): Promise<string> {
  return (await loadAge()).armor.encode(
    await new Passphrase(passphrase).encrypt(Buffer.from(keyFile)),
  );
}

/** If `bytes` are such a file, gives the function that opens it. */
export function protectedAgeKey(
  bytes: Buffer,
): ((passphrase: Buffer) => Promise<Buffer>) | undefined {
  const base64 = ARMOUR.exec(otherText(readKeyText(decodeTextFile(bytes))))?.[1];
  const file = base64 === undefined ? bytes : Buffer.from(base64, "base64");
  if (!startsWith(file, SCRYPT_HEAD)) return undefined;
  return async (passphrase) => {
    const keyFile = passphrase.length > 0 && (await new Passphrase(passphrase).decrypt(file));
    if (!keyFile) throw new EstreamError("bad-key", "wrong passphrase for the key");
    return keyFile;
  };
}
