// Validates the recipients that a caller wants to encrypt for, and turns them into wrappers, which
// encrypt data keys.
import type { KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { lazy } from "../runtime.js";
import { keyType } from "./key.js";
import { derivePublic, keyWrapper } from "./kinds/key-pairs.js";
import { outsideWrapper, type WrapFunction } from "./kinds/outside.js";
import { Passphrase } from "./kinds/passphrase.js";
import { traitsOf } from "./kinds/traits.js";
import type { Wrapper } from "./kinds/wrapper.js";
import { distinctKeys, type KeyInputs, requireKeys, resolveKeys } from "./select.js";

/** The options for recipients that have no public key. */
export interface OtherRecipients {
  /**
   * Encrypts the data key with this passphrase, so that anyone who knows it can read the archive.
   */
  passphrase?: string | Uint8Array;
  /**
   * One or more functions that encrypt the 32-byte data key, for example with a KMS or a hardware
   * token. To read the archive, pass the matching decryption as the `unwrapAny` option.
   */
  wrap?: WrapFunction | readonly WrapFunction[];
}

/** Returns whether a recipient is a key pair that a quantum computer could break. */
export function isClassical({ kind }: { kind: string }): boolean {
  const { hasPublicKey, isPostQuantum } = traitsOf(kind);
  return hasPublicKey && !isPostQuantum;
}

/**
 * Throws a usage error if one data key would have both post-quantum and classical recipients. An
 * attacker who breaks the classical key gets the data key, so the post-quantum key would protect
 * nothing.
 */
export function refuseMixedStrength(holders: { kind: string }[], hint?: string): void {
  const classical = holders.find(isClassical);
  if (!classical || !holders.some(({ kind }) => traitsOf(kind).isPostQuantum)) return;
  const message = `a post-quantum recipient cannot share a data key with an ${classical.kind} one, which would void its protection`;
  throw new EstreamError("usage", message, { hint });
}

/**
 * The validated recipients of one data key. The constructor throws if a key is unsuitable, or if
 * there is no recipient and `mayBeNone` is false.
 */
export class Recipients {
  readonly passphrase: Passphrase | undefined;
  private readonly keys: KeyObject[];
  private readonly others: Wrapper[];

  constructor(
    keys: KeyInputs | undefined,
    { passphrase, wrap = [] }: OtherRecipients = {},
    mayBeNone = false,
  ) {
    this.passphrase = passphrase === undefined ? undefined : new Passphrase(passphrase);
    this.others = [this.passphrase ?? [], [wrap].flat().map(outsideWrapper)].flat();
    this.keys =
      this.others.length > 0 || mayBeNone
        ? resolveKeys(keys, "encrypt")
        : requireKeys(keys ?? [], "encrypt");
    refuseMixedStrength(this.keys.map((key) => ({ kind: keyType(key) })));
  }

  readonly wrappers = lazy(async (): Promise<Wrapper[]> => {
    const keys = distinctKeys(await Promise.all(this.keys.map(derivePublic)));
    return [...keys.map(keyWrapper), ...this.others];
  });
}
