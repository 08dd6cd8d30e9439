// Decrypts an archive's data keys with the private keys, passphrases and callbacks that the caller
// supplied. A "wrap" is a data key encrypted for one recipient.
import { createHash, type KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import { Queue } from "../../io/job-control.js";
import { exportableCopy, keyType, minioKeyHint, shortFingerprint } from "../../keys/key.js";
import { Identities, storedPublicKey } from "../../keys/kinds/key-pairs.js";
import { outsideUnwrapper } from "../../keys/kinds/outside.js";
import { checkAffordable, Passphrase } from "../../keys/kinds/passphrase.js";
import { PASSPHRASE_KIND, RSA_KIND, traitsOf } from "../../keys/kinds/traits.js";
import {
  ask,
  type Maybe,
  Memo,
  type Unwrapper,
  type Wrap,
  type Wrapper,
} from "../../keys/kinds/wrapper.js";
import { type KeyInput, type KeyInputs, resolveKeys } from "../../keys/select.js";
import { lazy } from "../../runtime.js";
import type { StoredKey } from "../stored-key.js";

/**
 * Identifies the RSA key that a data key was encrypted for. It is passed to the `keys` and `unwrap`
 * callbacks.
 */
export interface Recipient {
  fingerprint: string;
  publicKey: KeyObject;
}

export interface KeyOptions {
  /**
   * The private keys to decrypt with, or a function that returns the private key of a given RSA
   * recipient.
   */
  keys?: KeyInputs | ((recipient: Recipient) => Maybe<KeyInput>);
  /**
   * Decrypts `wrapped` (RSA-OAEP with SHA-512) and returns the 32-byte data key. Use it when the
   * RSA private key is in a hardware security module.
   */
  unwrap?: (wrapped: Uint8Array, recipient: Recipient) => Maybe<Uint8Array>;
  /**
   * Like `unwrap`, but called for recipients of every kind and not only RSA. A data key that was
   * encrypted by the writer's `wrap` option has the kind "command".
   */
  unwrapAny?: (
    wrapped: Uint8Array,
    wrap: { kind: string; fingerprint: string },
  ) => Maybe<Uint8Array>;
  /**
   * The archive's passphrase, or a function that returns it. The function is called at most once,
   * and only if the passphrase is needed.
   */
  passphrase?: string | Uint8Array | (() => Maybe<string | Uint8Array>);
}

/**
 * A private key that is protected by a passphrase. We ask for that passphrase only if an archive
 * needs the key.
 */
export interface LockedKey {
  /** The key's fingerprint, or undefined if it cannot be known until the key is decrypted. */
  fingerprint: string | undefined;
  unlock: () => Promise<KeyObject[]>;
}

/**
 * The option under which the command line passes its protected keys. It is a symbol so that it is
 * not part of the public API.
 */
export const LOCKED_KEYS = Symbol("locked keys");
export type AllKeyOptions = KeyOptions & { [LOCKED_KEYS]?: LockedKey[] };

function recipientOf(wrap: Wrap): Recipient {
  return { fingerprint: wrap.fingerprint, publicKey: exportableCopy(storedPublicKey(wrap)!) };
}

/**
 * Holds the caller's private keys, passphrases and callbacks, and tries them on each data key of an
 * archive.
 */
export class Keyring {
  /** The symmetric keys that the caller supplied, which decrypt MinIO dumps in the older format. */
  readonly legacyKeys: Buffer[] = [];
  /**
   * True if the caller supplied any key, passphrase or callback. A passphrase callback counts only
   * after it has returned a passphrase.
   */
  given: boolean;
  /**
   * True once any data key has been decrypted, false if all attempts so far have failed, and
   * undefined before the first attempt.
   */
  private hasOpened: boolean | undefined;
  private readonly identities = new Identities();
  private readonly passphrases: Passphrase[] = [];
  /**
   * The ways to decrypt a wrap, in the order in which we try them. Ways that need no prompt and no
   * outside program come first.
   */
  private readonly unwrappers: Unwrapper[] = [this.identities];
  /**
   * The subset of `unwrappers` that first has to obtain a private key, from the `keys` callback or
   * by decrypting a protected key.
   */
  private readonly fetchers: Unwrapper[] = [];
  private readonly askPassphrase: Unwrapper | undefined;
  private readonly remembered = new Memo<Buffer | undefined>();

  /**
   * Decryptions wait their turn in `queue`. Keyrings that share a queue decrypt only one
   * data key at a time between them.
   */
  constructor(
    options: AllKeyOptions = {},
    private readonly queue = new Queue(),
  ) {
    const { keys, unwrap, unwrapAny, passphrase, [LOCKED_KEYS]: locked = [] } = options;
    const listed = typeof keys === "function" ? [] : resolveKeys(keys, "decrypt");
    for (const key of listed) {
      if (keyType(key) === "secret") this.legacyKeys.push(key.export());
      else this.identities.add(key);
    }
    const { unwrappers } = this;
    // The `keys` and `unwrap` callbacks expect an RSA public key, so we call them only for RSA
    // wraps.
    if (typeof keys === "function") {
      const lookUp = async (wrap: Wrap): Promise<KeyObject[]> =>
        resolveKeys(await ask("key provider", () => keys(recipientOf(wrap))), "decrypt");
      this.fetchers.push(this.fetching((wrap) => wrap.kind === RSA_KIND, lookUp));
    }
    const namedFirst = locked.toSorted(
      (one, other) => Number(!one.fingerprint) - Number(!other.fingerprint),
    );
    for (const { fingerprint, unlock } of namedFirst) {
      const mayOpen = (wrap: Wrap): boolean =>
        traitsOf(wrap.kind).hasPublicKey && (fingerprint ?? wrap.fingerprint) === wrap.fingerprint;
      this.fetchers.push(this.fetching(mayOpen, lazy(unlock)));
    }
    unwrappers.push(...this.fetchers);
    if (unwrap) {
      unwrappers.push(
        outsideUnwrapper((bytes, wrap) =>
          wrap.kind === RSA_KIND ? unwrap(bytes, recipientOf(wrap)) : undefined,
        ),
      );
    }
    if (unwrapAny) {
      unwrappers.push(
        outsideUnwrapper((bytes, { kind, fingerprint }) => unwrapAny(bytes, { kind, fingerprint })),
      );
    }
    if (typeof passphrase === "function") this.askPassphrase = this.asking(passphrase);
    else if (passphrase !== undefined) this.addPassphrase(new Passphrase(passphrase));
    this.given = listed.length > 0 || unwrappers.length > 1;
  }

  addPassphrase(passphrase: Passphrase): void {
    this.passphrases.push(passphrase);
    this.unwrappers.splice(1, 0, passphrase);
    this.given = true;
  }

  /**
   * Returns the data key, or undefined if nothing in the keyring decrypts it. The passphrase
   * callback is called only if `mayAsk` is true. Throws `not-authentic` if a wrap names one of the
   * caller's keys but does not decrypt with it.
   */
  async open(stored: StoredKey, mayAsk: boolean): Promise<Buffer | undefined> {
    const asks = mayAsk && this.askPassphrase && stored.recipients.includes(PASSPHRASE_KIND);
    if (stored.plain || !(this.given || asks)) return stored.plain;
    stored.digest ??= createHash("sha256").update(Buffer.concat(stored.blocks)).digest("base64");
    const unwrappers = asks ? [...this.unwrappers, this.askPassphrase] : this.unwrappers;
    const id = `${stored.digest} ${Boolean(asks)}`;
    const secret = await this.queue.take(() =>
      this.remembered.get(id, () => this.tryEach(unwrappers, stored)),
    );
    this.hasOpened ||= secret !== undefined;
    return secret;
  }

  /** True if the caller supplied keys, and they have failed on every data key that was tried. */
  get opensNothing(): boolean {
    return this.given && this.hasOpened === false;
  }

  /**
   * Returns whether one of the caller's private keys decrypts this wrap to `secret`. The `unwrap`
   * callbacks are not used here, because their success does not prove that the public key stored in
   * the wrap is theirs.
   */
  async confirms(wrap: Wrap, secret: Buffer): Promise<boolean> {
    return (await this.identities.unwrap(wrap))?.equals(secret) === true;
  }

  /** Looks up or unlocks the caller's private key for this wrap, if there is one, so that `confirms` can use it. */
  fetchKeyFor(wrap: Wrap): Promise<void> {
    return this.queue.take(async () => {
      for (const fetcher of this.fetchers) await fetcher.unwrap(wrap);
    });
  }

  /**
   * Returns the caller's passphrase that decrypts this wrap to `secret`, or undefined if there is
   * none. The result can wrap a new data key for the same passphrase.
   */
  passphraseFor(wrap: Wrap, secret: Buffer): Promise<Wrapper | undefined> {
    return this.queue.take(async () => {
      await this.askPassphrase?.unwrap(wrap);
      for (const passphrase of this.passphrases)
        if (await passphrase.owns(wrap, secret)) return passphrase;
      return undefined;
    });
  }

  private async tryEach(
    unwrappers: Unwrapper[],
    { wraps, offset }: StoredKey,
  ): Promise<Buffer | undefined> {
    // If one key is unusable, we keep its error and try the others. The error is thrown only if
    // none of them works.
    let trouble: EstreamError | undefined;
    for (const unwrapper of unwrappers) {
      for (const wrap of wraps) {
        const secret = await unwrapper.unwrap(wrap).catch((error) => {
          if (!(error instanceof EstreamError) || error.code !== "bad-key") throw error;
          return void (trouble ??= error);
        });
        if (secret) return secret;
      }
    }
    if (trouble) throw trouble;
    if (this.passphrases.length > 0) wraps.forEach(checkAffordable);
    const damaged = wraps.findLast((wrap) => this.identities.has(wrap));
    if (damaged === undefined) return undefined;
    const owner = shortFingerprint(damaged.fingerprint);
    const message = `the data key for ${owner} was changed or damaged (at byte ${offset})`;
    throw new EstreamError("not-authentic", message, { offset });
  }

  /**
   * Returns an unwrapper that calls `fetch` for private keys only when it meets a wrap that
   * `mayOpen` accepts and for which we have no key yet.
   */
  private fetching(
    mayOpen: (wrap: Wrap) => boolean,
    fetch: (wrap: Wrap) => Promise<KeyObject[]>,
  ): Unwrapper {
    const { identities } = this;
    return {
      unwrap: async (wrap) => {
        if (!identities.has(wrap) && mayOpen(wrap)) {
          for (const key of await fetch(wrap)) if (keyType(key) !== "secret") identities.add(key);
        }
        return identities.unwrap(wrap);
      },
    };
  }

  private asking(callback: () => Maybe<string | Uint8Array>): Unwrapper {
    const answer = lazy(async () => {
      const text = await ask("passphrase provider", callback);
      if (text === undefined) return undefined;
      const passphrase = new Passphrase(text);
      this.addPassphrase(passphrase);
      return passphrase;
    });
    return {
      unwrap: async (wrap) =>
        wrap.kind === PASSPHRASE_KIND ? (await answer())?.unwrap(wrap) : undefined,
    };
  }
}

/**
 * Returns a recipient's name for messages: a shortened fingerprint, a whole SSH fingerprint, "a
 * passphrase" or "a wrap command".
 */
export function recipientName(fingerprint: string): string {
  // A recipient with no public key has the name of its kind in place of a fingerprint.
  const { hasPublicKey, displayName } = traitsOf(fingerprint);
  if (!hasPublicKey) return displayName;
  return fingerprint.includes(":") ? fingerprint : shortFingerprint(fingerprint);
}

/**
 * The `cause` of a `no-key` error. It lists the recipients of the locked data, so that a hint can
 * say what kind of key would help.
 */
export class LockedFor {
  constructor(readonly recipients: readonly string[]) {}
}

/**
 * Returns the error for a stream or data key that the caller cannot decrypt. `what` names it in the
 * message.
 */
export function noKeyError(what: string, recipients: readonly string[]): EstreamError {
  const owners = recipients.slice(0, 4).map(recipientName).join(", ") || "nobody";
  const more = recipients.length > 4 ? " and others" : "";
  return new EstreamError("no-key", `no key opens ${what} (it is for ${owners}${more})`, {
    hint: minioKeyHint(recipients),
    cause: new LockedFor(recipients),
  });
}
