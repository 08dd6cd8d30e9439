// Keys as people name them: by our fingerprint, or as their owners know them.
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

/** As `ssh-keygen -l` prints it. */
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

/** An age recipient, an SSH fingerprint or "MinIO support". */
export function ownersName(key: KeyObject): string {
  if (minioKeyHint([fingerprint(key)])) return "MinIO support";
  return ["x25519", "pq"].includes(keyType(key)) ? ageText(key) : sshFingerprint(key);
}

/** Undefined if the wrap has no public key that can be read. */
export function ownersNameIn(wrap: WrappedKey): string | undefined {
  return attempt(() => ownersName(storedPublicKey(wrap)!));
}

/** As `has` compares it: hex in lower case, and SSH's form without padding. */
function normalized(name: string): string {
  return name.includes(":") ? `SHA256:${name.slice(7, 50)}` : name.toLowerCase();
}

async function fingerprintOfEither(key: KeyObject): Promise<string> {
  return fingerprint(await derivePublic(key));
}

/** The keys of --remove, --not-for or --only-for. */
export class NamedKeys {
  /** Those that no wrap has matched. */
  readonly unseen: Set<string>;

  private constructor(
    private readonly names: string[],
    /** Full fingerprints that never match, whichever name fits them. */
    private readonly barred: Set<string>,
  ) {
    this.unseen = new Set(names);
  }

  /**
   * Text and bytes are read as lists. A key that is marked `@revoked` must have no access, so the
   * `option` "onlyFor" bars it, and any other, which names those who are to go, includes it.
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
