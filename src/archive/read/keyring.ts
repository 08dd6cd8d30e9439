import { createHash, type KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import { Queue } from "../../io/job-control.js";
import { exportableCopy, keyType, minioKeyHint, shortFingerprint } from "../../keys/key.js";
import { Identities, storedPublicKey } from "../../keys/kinds/key-pairs.js";
import { outsideUnwrapper } from "../../keys/kinds/outside.js";
import { checkAffordable, Passphrase } from "../../keys/kinds/passphrase.js";
import {
  ask,
  isKeyless,
  type Maybe,
  Memo,
  type Unwrapper,
  type Wrap,
  type Wrapper,
} from "../../keys/kinds/wrapper.js";
import { type KeyInput, type KeyInputs, resolveKeys } from "../../keys/select.js";
import { lazy } from "../../runtime.js";
import type { StoredKey } from "../stored-key.js";

/** Whom a data key is wrapped for with RSA. */
export interface Recipient {
  fingerprint: string;
  publicKey: KeyObject;
}

export interface KeyOptions {
  /** Private keys, or a function that looks up the one for an RSA recipient. */
  keys?: KeyInputs | ((recipient: Recipient) => Maybe<KeyInput>);
  /** For an RSA key in an HSM: decrypts `wrapped` (OAEP, SHA-512) to the 32-byte data key. */
  unwrap?: (wrapped: Uint8Array, recipient: Recipient) => Maybe<Uint8Array>;
  /** As `unwrap`, for wraps of every kind. What `wrap` made has the kind "command". */
  unwrapAny?: (
    wrapped: Uint8Array,
    wrap: { kind: string; fingerprint: string },
  ) => Maybe<Uint8Array>;
  /** The archive's passphrase. A function is called once, and only if it is needed. */
  passphrase?: string | Uint8Array | (() => Maybe<string | Uint8Array>);
}

/** A private key that is not to be unlocked unless an archive needs it. */
export interface LockedKey {
  /** Undefined if only unlocking shows it. */
  fingerprint: string | undefined;
  unlock: () => Promise<KeyObject[]>;
}

/** What only the command line adds to the key options. */
export const LOCKED_KEYS = Symbol("locked keys");
export type AllKeyOptions = KeyOptions & { [LOCKED_KEYS]?: LockedKey[] };

function recipientOf(wrap: Wrap): Recipient {
  return { fingerprint: wrap.fingerprint, publicKey: exportableCopy(storedPublicKey(wrap)!) };
}

/** Opens data keys with whatever the caller has. */
export class Keyring {
  /** The keys of older MinIO dumps. */
  readonly legacyKeys: Buffer[] = [];
  /** Whether the caller gave any means of opening a key. A passphrase function counts once it answers. */
  given: boolean;
  /** Whether any data key has opened. Undefined until one is tried. */
  private hasOpened: boolean | undefined;
  private readonly identities = new Identities();
  private readonly passphrases: Passphrase[] = [];
  /** In the order to try them: those that need no prompt or outside program come first. */
  private readonly unwrappers: Unwrapper[] = [this.identities];
  /** Those of the unwrappers that look up or unlock private keys. */
  private readonly fetchers: Unwrapper[] = [];
  private readonly askPassphrase: Unwrapper | undefined;
  private readonly remembered = new Memo<Buffer | undefined>();

  /** Keyrings that share `turns` open one key at a time. */
  constructor(
    options: AllKeyOptions = {},
    private readonly turns = new Queue(),
  ) {
    const { keys, unwrap, unwrapAny, passphrase, [LOCKED_KEYS]: locked = [] } = options;
    const listed = typeof keys === "function" ? [] : resolveKeys(keys, "decrypt");
    for (const key of listed) {
      if (keyType(key) === "secret") this.legacyKeys.push(key.export());
      else this.identities.add(key);
    }
    const { unwrappers } = this;
    // Callbacks that expect an RSA public key see no other kind.
    if (typeof keys === "function") {
      const lookUp = async (wrap: Wrap): Promise<KeyObject[]> =>
        resolveKeys(await ask("key provider", () => keys(recipientOf(wrap))), "decrypt");
      this.fetchers.push(this.fetching((wrap) => wrap.kind === "rsa", lookUp));
    }
    const namedFirst = locked.toSorted(
      (one, other) => Number(!one.fingerprint) - Number(!other.fingerprint),
    );
    for (const { fingerprint, unlock } of namedFirst) {
      const mayOpen = (wrap: Wrap): boolean =>
        !isKeyless(wrap.kind) && (fingerprint ?? wrap.fingerprint) === wrap.fingerprint;
      this.fetchers.push(this.fetching(mayOpen, lazy(unlock)));
    }
    unwrappers.push(...this.fetchers);
    if (unwrap) {
      unwrappers.push(
        outsideUnwrapper((bytes, wrap) =>
          wrap.kind === "rsa" ? unwrap(bytes, recipientOf(wrap)) : undefined,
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

  /** The data key, or undefined if it is for someone else. */
  async open(stored: StoredKey, mayAsk: boolean): Promise<Buffer | undefined> {
    const asks = mayAsk && this.askPassphrase && stored.recipients.includes("passphrase");
    if (stored.plain || !(this.given || asks)) return stored.plain;
    stored.digest ??= createHash("sha256").update(Buffer.concat(stored.blocks)).digest("base64");
    const unwrappers = asks ? [...this.unwrappers, this.askPassphrase] : this.unwrappers;
    const id = `${stored.digest} ${Boolean(asks)}`;
    const secret = await this.turns.take(() =>
      this.remembered.get(id, () => this.tryEach(unwrappers, stored)),
    );
    this.hasOpened ||= secret !== undefined;
    return secret;
  }

  get opensNothing(): boolean {
    return this.given && this.hasOpened === false;
  }

  /**
   * Whether a private key of the caller's opens this very wrap. An outside `unwrap` does not count,
   * as it never shows that the public key beside the wrap is its own.
   */
  async confirms(wrap: Wrap, secret: Buffer): Promise<boolean> {
    return (await this.identities.unwrap(wrap))?.equals(secret) === true;
  }

  /** Looks up or unlocks the caller's private key for this wrap, if there is one, so that `confirms` can use it. */
  fetchKeyFor(wrap: Wrap): Promise<void> {
    return this.turns.take(async () => {
      for (const fetcher of this.fetchers) await fetcher.unwrap(wrap);
    });
  }

  /** The caller's passphrase that opens this wrap, which can therefore be made again. */
  passphraseFor(wrap: Wrap, secret: Buffer): Promise<Wrapper | undefined> {
    return this.turns.take(async () => {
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
    // One key that cannot be used must not keep another from being tried.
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

  /** Gets private keys only when a wrap calls for them. */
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
        wrap.kind === "passphrase" ? (await answer())?.unwrap(wrap) : undefined,
    };
  }
}

export function recipientName(fingerprint: string): string {
  if (fingerprint === "command") return "a wrap command";
  if (fingerprint === "passphrase") return "a passphrase";
  return fingerprint.includes(":") ? fingerprint : shortFingerprint(fingerprint);
}

/** The cause of a `no-key` error, which tells what kind of key would help. */
export class LockedFor {
  constructor(readonly recipients: readonly string[]) {}
}

/** `what` names the stream or key that stays shut. */
export function noKeyError(what: string, recipients: readonly string[]): EstreamError {
  const owners = recipients.slice(0, 4).map(recipientName).join(", ") || "nobody";
  const more = recipients.length > 4 ? " and others" : "";
  return new EstreamError("no-key", `no key opens ${what} (it is for ${owners}${more})`, {
    hint: minioKeyHint(recipients),
    cause: new LockedFor(recipients),
  });
}
