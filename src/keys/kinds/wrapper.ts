// The interfaces that every kind of recipient implements, so that other code can wrap (encrypt) and
// unwrap data keys without knowing the kind.
import type { KeyObject } from "node:crypto";
import { ioError } from "../../errors.js";
import type { WrappedKey } from "../../format/blocks.js";
import { fingerprintOfDer } from "../key.js";
import { traitsOf } from "./traits.js";

/** A data key, encrypted for one recipient, as read from an archive. */
export interface Wrap extends WrappedKey {
  /**
   * The fingerprint of the recipient's public key. For a passphrase or a wrap command, which have
   * no public key, this is the name of the kind.
   */
  fingerprint: string;
  /** True if decrypting this wrap would exceed the limit on scrypt work for one archive. */
  tooCostly?: boolean;
}

/** A recipient for whom data keys can be encrypted. */
export interface Wrapper {
  kind: string;
  fingerprint: string;
  /** The recipient's public key. It is undefined for a passphrase or a wrap command. */
  publicKey?: KeyObject;
  /**
   * Encrypts a data key for this recipient. A repeated call with the same data key returns the same
   * wrap, so that a reader has to decrypt it only once.
   */
  wrap(dataKey: Buffer): Promise<WrappedKey>;
  /**
   * Returns whether an existing wrap, which has this recipient's fingerprint, really is for this
   * recipient. The fingerprint alone is not enough, because all passphrases share one, and so do
   * all wrap commands.
   */
  owns(wrap: Wrap, dataKey: Buffer): Promise<boolean> | boolean;
}

export interface Unwrapper {
  /** Returns the data key in `wrap`, or undefined if the wrap is for another recipient. */
  unwrap(wrap: Wrap): Promise<Buffer | undefined>;
}

/** A kind of key that has a public and a private half. */
export interface KeyPairKind {
  /** Parses a public key from the bytes that a wrap stores. */
  readPublic(stored: Buffer): KeyObject;
  wrap(dataKey: Buffer, recipient: KeyObject): Promise<Buffer> | Buffer;
  /**
   * Decrypts a data key with a private key. On failure it may throw, return undefined, or return
   * something that is not 32 bytes long, so the caller must handle all three.
   */
  unwrap(wrapped: Buffer, identity: KeyObject): Promise<Buffer | undefined> | Buffer;
}

export type Maybe<T> = T | undefined | null | Promise<T | undefined | null>;

const MAX_REMEMBERED = 1024;

/**
 * Returns whether recipients of this kind have no public key, as is the case for passphrases and
 * wrap commands.
 */
export function isKeyless(kind: string): boolean {
  return !traitsOf(kind).hasPublicKey;
}

/**
 * Returns the fingerprint of the wrap's public key, or the name of its kind if that kind has no
 * public key.
 */
export function wrapFingerprint({ kind, publicKey }: WrappedKey): string {
  return isKeyless(kind) ? kind : fingerprintOfDer(publicKey);
}

/**
 * Calls a callback that the library's user supplied, and turns a null result into undefined. If the
 * callback throws an error that is not ours, this throws an `io` error that names the callback as
 * `what`.
 */
export async function ask<T>(what: string, callback: () => Maybe<T>): Promise<T | undefined> {
  try {
    return (await callback()) ?? undefined;
  } catch (error) {
    throw ioError(`the ${what} failed`, error);
  }
}

/**
 * A bounded cache for the results of slow operations on keys. It helps because the same data key
 * may appear many times in an archive, and an archive may be read twice.
 */
export class Memo<T> {
  private readonly results = new Map<string, T>();

  async get(id: string, compute: () => Promise<T>): Promise<T> {
    if (this.results.has(id)) return this.results.get(id) as T;
    const result = await compute();
    if (this.results.size === MAX_REMEMBERED) this.results.clear();
    this.results.set(id, result);
    return result;
  }
}
