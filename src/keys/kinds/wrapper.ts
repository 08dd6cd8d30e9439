// What every kind of key comes down to. The rest of the code knows none of them.
import type { KeyObject } from "node:crypto";
import { ioError } from "../../errors.js";
import type { WrappedKey } from "../../format/blocks.js";
import { fingerprintOfDer } from "../key.js";

/** A data key, as it is stored for one recipient. */
export interface Wrap extends WrappedKey {
  /** For a kind with no public key, the kind's name. */
  fingerprint: string;
  /** Opening it would take more work than an archive may demand. */
  tooCostly?: boolean;
}

export interface Wrapper {
  kind: string;
  fingerprint: string;
  /** A passphrase or a command has none. */
  publicKey?: KeyObject;
  /** Gives the same wrap for a data key that returns, so that readers need open it only once. */
  wrap(dataKey: Buffer): Promise<WrappedKey>;
  /** Whether a wrap under the same fingerprint is for this very recipient. */
  owns(wrap: Wrap, dataKey: Buffer): Promise<boolean> | boolean;
}

export interface Unwrapper {
  /** Undefined if it is someone else's. */
  unwrap(wrap: Wrap): Promise<Buffer | undefined>;
}

/** A kind of key that has a public and a private half. */
export interface KeyPairKind {
  /** `stored` is the public half as a wrap stores it. */
  readPublic(stored: Buffer): KeyObject;
  wrap(dataKey: Buffer, recipient: KeyObject): Promise<Buffer> | Buffer;
  /** May throw, or give anything but 32 bytes, if it does not open. */
  unwrap(wrapped: Buffer, identity: KeyObject): Promise<Buffer | undefined> | Buffer;
}

export type Maybe<T> = T | undefined | null | Promise<T | undefined | null>;

const MAX_REMEMBERED = 1024;

export function isKeyless(kind: string): boolean {
  return kind === "passphrase" || kind === "command";
}

export function wrapFingerprint({ kind, publicKey }: WrappedKey): string {
  return isKeyless(kind) ? kind : fingerprintOfDer(publicKey);
}

/** Calls what the library's caller gave. */
export async function ask<T>(what: string, callback: () => Maybe<T>): Promise<T | undefined> {
  try {
    return (await callback()) ?? undefined;
  } catch (error) {
    throw ioError(`the ${what} failed`, error);
  }
}

/** For costly work on keys: one may stand in an archive many times, and an archive may be read twice. */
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
