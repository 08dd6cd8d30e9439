// Converts between keys and the names that people use for them: our hex fingerprint, an SSH
// fingerprint or an age recipient. `NamedKeys` matches such names against an archive's recipients.
import { createHash, KeyObject } from "node:crypto";
import { attempt, EstreamError, reword } from "../errors.js";
import type { WrappedKey } from "../format/blocks.js";
import { lazy } from "../runtime.js";
import { keyOnLine, readKeyList, recipientKey } from "./key-list.js";
import { ageText, fingerprint, fromBase64, keyType, minioKeyHint } from "./key.js";
import { derivePublic, storedPublicKey } from "./kinds/key-pairs.js";
import { wrapFingerprint } from "./kinds/wrapper.js";
import type { KeyInputs } from "./select.js";
import { sshString } from "./ssh.js";

/** Returns the fingerprint of an RSA or Ed25519 key in the form that `ssh-keygen -l` prints. */
function sshFingerprint(key: KeyObject): string {
  const { n, e = "", x = "" } = key.export({ format: "jwk" });
  const signed = (base64: string): Buffer => {
    const bytes = fromBase64(base64);
    return bytes[0] < 0x80 ? bytes : Buffer.concat([Buffer.of(0), bytes]);
  };
  const fields = n
    ? [Buffer.from("ssh-rsa"), signed(e), signed(n)]
    : [Buffer.from("ssh-ed25519"), fromBase64(x)];
  const digest = createHash("sha256")
    .update(Buffer.concat(fields.map(sshString)))
    .digest("base64");
  return `SHA256:${digest.replace("=", "")}`;
}

/**
 * Returns the name by which a key's owner knows it: the age recipient for an age key, "MinIO
 * support" for MinIO's own keys, and the SSH fingerprint for any other.
 */
export function ownersName(key: KeyObject): string {
  if (minioKeyHint([fingerprint(key)])) return "MinIO support";
  return ["x25519", "pq"].includes(keyType(key)) ? ageText(key) : sshFingerprint(key);
}

const MAX_SHOWN_NAME = 64;

/** Cuts a key's name to fit on a line. A post-quantum recipient's name is about 2,000 characters long. */
export function shortenedName(name: string): string {
  return name.length > MAX_SHOWN_NAME ? `${name.slice(0, MAX_SHOWN_NAME - 3)}...` : name;
}

/**
 * Returns `ownersName` of the public key that is stored in a wrap, or undefined if the wrap has no
 * readable public key.
 */
export function ownersNameIn(wrap: WrappedKey): string | undefined {
  return attempt(() => ownersName(storedPublicKey(wrap)!));
}

/**
 * Returns a fingerprint in the form that `NamedKeys.has` compares: hex in lower case, or SSH's
 * "SHA256:" form without base64 padding.
 */
function normalized(name: string): string {
  return name.includes(":") ? `SHA256:${name.slice(7, 50)}` : name.toLowerCase();
}

async function fingerprintOfEither(key: KeyObject): Promise<string> {
  return fingerprint(await derivePublic(key));
}

/** The set of recipients that was given to --remove, --not-for or --only-for. */
export class NamedKeys {
  /** The names in the set that have not matched any wrap passed to `has` so far. */
  readonly unseen: Set<string>;

  private constructor(
    private readonly names: string[],
    /**
     * The full fingerprints of revoked keys. `has` returns false for these, even if one of `names`
     * matches.
     */
    private readonly barred: Set<string>,
  ) {
    this.unseen = new Set(names);
  }

  /**
   * Builds the set from keys, and from the text or bytes of list files. `option` is the name of the
   * library option that supplied them. A key marked `@revoked` must end up with no access. So it is
   * excluded from the set for "onlyFor", which lists who may keep access, and included for the
   * other options, which list who must lose it.
   */
  static async load(inputs: KeyInputs, option: string): Promise<NamedKeys> {
    const names: string[] = [];
    const barred = new Set<string>();
    for (const input of [inputs].flat()) {
      if (input instanceof KeyObject) {
        names.push(await fingerprintOfEither(recipientKey({ kind: "key", key: input })));
        continue;
      }
      if (typeof input !== "string" && !(input instanceof Uint8Array))
        throw new EstreamError("usage", `${option} takes KeyObjects, or a list's text or bytes`);
      try {
        const { fingerprints, keys } = readKeyList(Buffer.from(input));
        names.push(...fingerprints.map(normalized));
        for (const listed of keys) {
          const print = await fingerprintOfEither(keyOnLine(listed));
          if (listed.revocation && option === "onlyFor") barred.add(print);
          else names.push(print);
        }
      } catch (error) {
        throw error instanceof EstreamError ? reword(error, `${option}: ${error.message}`) : error;
      }
    }
    const counted = [...new Set(names)].filter((name) => !barred.has(name));
    if (counted.length === 0) throw new EstreamError("usage", `${option} names no key`);
    return new NamedKeys(counted, barred);
  }

  /**
   * Returns whether the wrap's recipient is in the set, and removes the names that match from
   * `unseen`.
   */
  has(wrap: WrappedKey): boolean {
    const print = wrapFingerprint(wrap);
    if (this.barred.has(print)) return false;
    const known = lazy(() => ownersNameIn(wrap));
    const matching = this.names.filter((name) =>
      name.includes(":") ? name === known() : print.startsWith(name),
    );
    for (const name of matching) this.unseen.delete(name);
    return matching.length > 0;
  }
}
