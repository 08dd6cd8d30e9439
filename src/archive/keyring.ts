import { createHash, type KeyObject } from "node:crypto";
import { EstreamError, ioError } from "../errors.js";
import { DATA_KEY_SIZE } from "../format/blocks.js";
import { fingerprint, shortFingerprint } from "../keys/fingerprint.js";
import { type KeyInput, type KeyInputs, resolveKeys } from "../keys/load.js";
import { minioKeyHint } from "../keys/minio.js";
import { storedPublicKey, unwrapKey } from "../keys/wrap.js";
import { ownCopy } from "../text/bytes.js";
import type { StoredKey, StoredWrap as Wrap } from "./stored-key.js";

/** Whom a data key is wrapped for. */
export interface Recipient {
  fingerprint: string;
  publicKey: KeyObject;
}

type Maybe<T> = T | undefined | null | Promise<T | undefined | null>;

export interface KeyOptions {
  /** Private keys, or a function that looks up the one for a recipient. */
  keys?: KeyInputs | ((recipient: Recipient) => Maybe<KeyInput>);
  /** For a key in an HSM or KMS: decrypts `wrapped` (RSA-OAEP, SHA-512) to the 32-byte data key. */
  unwrap?: (wrapped: Uint8Array, recipient: Recipient) => Maybe<Uint8Array>;
}

const MAX_REMEMBERED = 1024;

async function ask<T>(what: string, callback: () => Maybe<T>): Promise<T | undefined> {
  try {
    return (await callback()) ?? undefined;
  } catch (error) {
    throw ioError(`the ${what} failed`, error);
  }
}

function recipientOf(wrap: Wrap): Recipient {
  return { fingerprint: wrap.fingerprint, publicKey: storedPublicKey(wrap.publicKey) };
}

/** Opens data keys with whatever the caller has. */
export class Keyring {
  /** The keys of older MinIO dumps. */
  readonly legacyKeys: Buffer[] = [];
  /** Whether the caller gave any means of opening a key. */
  readonly given: boolean;
  private readonly identities = new Map<string, KeyObject>();
  private readonly provided = new Map<string, KeyObject>();
  /** A key may stand in an archive many times, and an archive may be read twice. */
  private readonly remembered = new Map<string, Buffer | undefined>();

  constructor(private readonly options: KeyOptions = {}) {
    const { keys, unwrap } = options;
    const listed = typeof keys === "function" ? [] : resolveKeys(keys, "decrypt");
    for (const key of listed) {
      if (key.type === "secret") this.legacyKeys.push(key.export());
      else this.identities.set(fingerprint(key), key);
    }
    this.given = listed.length > 0 || typeof keys === "function" || unwrap !== undefined;
  }

  /** The data key, or undefined if it is for someone else. */
  async open(stored: StoredKey): Promise<Buffer | undefined> {
    if (stored.plain || !this.given) return stored.plain;
    const id = createHash("sha256").update(Buffer.concat(stored.blocks)).digest("base64");
    if (!this.remembered.has(id)) {
      const secret = await this.unwrapAny(stored);
      if (this.remembered.size === MAX_REMEMBERED) this.remembered.clear();
      this.remembered.set(id, secret);
    }
    return this.remembered.get(id);
  }

  /**
   * Whether a private key of the caller's opens this very wrap. An outside `unwrap` does not count,
   * as it never shows that the public key beside the wrap is its own.
   */
  confirms(wrap: Wrap, secret: Buffer): boolean {
    const identity = this.identities.get(wrap.fingerprint) ?? this.provided.get(wrap.fingerprint);
    return identity !== undefined && unwrapKey(wrap.wrapped, identity)?.equals(secret) === true;
  }

  private async unwrapAny({ wraps, offset }: StoredKey): Promise<Buffer | undefined> {
    let damaged: Wrap | undefined;
    for (const wrap of wraps) {
      const identity = this.identities.get(wrap.fingerprint) ?? (await this.lookUp(wrap));
      const secret = identity && unwrapKey(wrap.wrapped, identity);
      if (secret) return secret;
      if (identity) damaged = wrap;
    }
    for (const wrap of wraps) {
      const secret = await this.unwrapElsewhere(wrap);
      if (secret) return secret;
    }
    if (damaged === undefined) return undefined;
    const owner = shortFingerprint(damaged.fingerprint);
    const message = `the data key for ${owner} was changed or damaged (at byte ${offset})`;
    throw new EstreamError("not-authentic", message, { offset });
  }

  private async lookUp(wrap: Wrap): Promise<KeyObject | undefined> {
    const { keys } = this.options;
    if (typeof keys !== "function") return undefined;
    const provided = await ask("key provider", () => keys(recipientOf(wrap)));
    const identity = resolveKeys(provided, "decrypt").find(
      (key) => key.type === "private" && fingerprint(key) === wrap.fingerprint,
    );
    if (identity) this.provided.set(wrap.fingerprint, identity);
    return identity;
  }

  private async unwrapElsewhere(wrap: Wrap): Promise<Buffer | undefined> {
    const { unwrap } = this.options;
    const secret =
      unwrap && (await ask("unwrap", () => unwrap(ownCopy(wrap.wrapped), recipientOf(wrap))));
    if (secret === undefined) return undefined;
    if (secret.length === DATA_KEY_SIZE) return ownCopy(secret);
    const message = `unwrapping gave ${secret.length} bytes, not the ${DATA_KEY_SIZE} of a data key`;
    throw new EstreamError("bad-key", message, {
      hint: "the key must come raw, not as hex or base64",
    });
  }
}

/** `what` names the stream or key that stays shut. */
export function noKeyError(what: string, recipients: readonly string[]): EstreamError {
  const owners = recipients.slice(0, 4).map(shortFingerprint).join(", ");
  const more = recipients.length > 4 ? " and others" : "";
  return new EstreamError("no-key", `no key opens ${what} (it is for ${owners}${more})`, {
    hint: minioKeyHint(recipients),
  });
}
