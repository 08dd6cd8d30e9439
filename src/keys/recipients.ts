import type { KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { lazy } from "../runtime.js";
import { keyType } from "./key.js";
import { derivePublic, keyWrapper } from "./kinds/key-pairs.js";
import { outsideWrapper, type WrapFunction } from "./kinds/outside.js";
import { Passphrase } from "./kinds/passphrase.js";
import { isKeyless, type Wrapper } from "./kinds/wrapper.js";
import { distinctKeys, type KeyInputs, requireKeys, resolveKeys } from "./select.js";

/** The recipients that are not keys. */
export interface OtherRecipients {
  /** Whoever knows this can open the data key. */
  passphrase?: string | Uint8Array;
  /** For a KMS or a token: encrypts the 32-byte data key. Open it with `unwrapAny`. */
  wrap?: WrapFunction | readonly WrapFunction[];
}

/** Whether a recipient is a key pair that a quantum computer could break. */
export function isClassical({ kind }: { kind: string }): boolean {
  return kind !== "pq" && !isKeyless(kind);
}

/** Whoever breaks the classical wrap has the data key, so the post-quantum one would protect nothing. */
export function refuseMixedStrength(holders: { kind: string }[], hint?: string): void {
  const classical = holders.find(isClassical);
  if (!classical || !holders.some(({ kind }) => kind === "pq")) return;
  const message = `a post-quantum recipient cannot share a data key with an ${classical.kind} one, which would void its protection`;
  throw new EstreamError("usage", message, { hint });
}

/** Whom a data key is to be for, checked. */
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
