// Keys as people name them: by our fingerprint, or as their owners know them.
import { createHash, type KeyObject } from "node:crypto";
import { attempt, EstreamError } from "../errors.js";
import type { WrappedKey } from "../format/blocks.js";
import { ageText, fingerprint, fromBase64, keyType, minioKeyHint } from "./key.js";
import { derivePublic, storedPublicKey } from "./kinds/key-pairs.js";
import { wrapFingerprint } from "./kinds/wrapper.js";
import { type KeyInputs, requireKeys } from "./select.js";
import { sshString } from "./ssh.js";

const FINGERPRINT = /^([0-9a-f]{16,64}|SHA256:[A-Za-z0-9+/]{43}=?|passphrase|command)$/i;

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

export function isFingerprint(text: unknown): text is string {
  return typeof text === "string" && FINGERPRINT.test(text);
}

/** The keys of --remove or --not-for. */
export class NamedKeys {
  /** Those that no wrap has matched. */
  readonly unseen: Set<string>;

  private constructor(private readonly names: string[]) {
    this.unseen = new Set(names);
  }

  static async load(inputs: KeyInputs, option: string): Promise<NamedKeys> {
    const names: string[] = [];
    for (const input of [inputs].flat()) {
      if (isFingerprint(input)) {
        names.push(input.includes(":") ? `SHA256:${input.slice(7, 50)}` : input.toLowerCase());
        continue;
      }
      for (const key of requireKeys(input, "encrypt"))
        names.push(fingerprint(await derivePublic(key)));
    }
    if (names.length === 0) throw new EstreamError("usage", `${option} names no key`);
    return new NamedKeys(names);
  }

  has(wrap: WrappedKey): boolean {
    const print = wrapFingerprint(wrap);
    const matching = this.names.filter((name) =>
      name.includes(":") ? name === ownersNameIn(wrap) : print.startsWith(name),
    );
    for (const name of matching) this.unseen.delete(name);
    return matching.length > 0;
  }
}
