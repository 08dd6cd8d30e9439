import { fingerprint } from "../../keys/key.js";
import { isKeyless } from "../../keys/kinds/wrapper.js";
import { isClassical } from "../../keys/recipients.js";
import type { Proof } from "../read/seal-check.js";
import type { StoredKey } from "../stored-key.js";
import type { KeyPlan, RekeyPolicy } from "./key-plan.js";

/** How many of an archive's keys had each outcome. */
export interface KeyCounts {
  /** Rewrapped, replaced under `rotate`, or left out because no stream uses them. */
  changed: number;
  /** Already listed for exactly the right recipients, or kept on request. */
  kept: number;
  /** Left because no key opens them, or because nothing proves that they belong here. */
  locked: number;
  /** Left in the clear. */
  plain: number;
}

/**
 * A key that was to change, but that neither a fragment nor the seal has proved, could be another
 * archive's. It is left out if it is `unused`, and otherwise stays as it is.
 */
export type Unproved = "unused" | "unproved";

/** What a rekey did to one archive, or would do. */
export class RekeyReport {
  readonly outcomes = {
    changed: 0,
    kept: 0,
    listed: 0,
    locked: 0,
    plain: 0,
    unused: 0,
    unproved: 0,
  };
  /** Fingerprints. With several data keys, one may be both added and kept. */
  readonly added = new Set<string>();
  readonly kept = new Set<string>();
  /** Those who lose a data key, though perhaps not all. */
  readonly losing = new Set<string>();
  /** Those who are kept on a key that changes. */
  readonly staying = new Set<string>();
  /** The fingerprints of the input's signer and the result's. */
  oldSigner: string | undefined;
  newSigner: string | undefined;
  /** A key went from classical recipients to post-quantum ones. */
  becamePostQuantum = false;
  /** A key went from post-quantum recipients to classical ones. */
  lostPostQuantum = false;
  /** Only what wrap commands printed now opens some key. */
  restsOnCommands = false;
  /** Some key is left only to recipients that may be false. */
  restsOnUnproved = false;
  /** An error block stands in place of the seal's end, so any key may be another archive's. */
  sealLeftOpen = false;
  /** The keys, seal and signature were checked by the index, and nothing else was read. */
  contentUnread = false;

  noteSeal(
    seal: { sealed: boolean; closed: boolean },
    { signer }: Proof,
    policy: RekeyPolicy,
  ): void {
    const { signingKey, dropSignature } = policy;
    this.sealLeftOpen = seal.sealed && !seal.closed;
    this.oldSigner = signer;
    this.newSigner = signingKey ? fingerprint(signingKey) : dropSignature ? undefined : signer;
  }

  record({ recipients, wraps }: StoredKey, plan: KeyPlan | { outcome: Unproved }): void {
    this.outcomes[plan.outcome]++;
    if (plan.outcome === "unused") return recipients.forEach((name) => this.losing.add(name));
    if (plan.outcome === "plain") return;
    const change = plan.outcome === "changed" ? plan : { added: [], kept: recipients };
    for (const name of change.added) this.added.add(name);
    for (const name of change.kept) this.kept.add(name);
    if (plan.outcome !== "changed") return;
    for (const name of plan.kept) this.staying.add(name);
    for (const name of plan.dropped) this.losing.add(name);
    const isPostQuantum = ({ kind }: { kind: string }): boolean => kind === "pq";
    this.becamePostQuantum ||= wraps.some(isClassical) && plan.holders.some(isPostQuantum);
    this.lostPostQuantum ||= wraps.some(isPostQuantum) && plan.holders.some(isClassical);
    this.restsOnCommands ||= plan.restsOnCommands;
    this.restsOnUnproved ||= plan.restsOnUnproved;
  }

  /** Those who open no data key any more. One passphrase or command cannot be told from another. */
  get dropped(): string[] {
    return [...this.losing].filter(
      (name) => isKeyless(name) || !(this.kept.has(name) || this.added.has(name)),
    );
  }

  /** The keys that should have changed, for all that is known, and did not. */
  get unopened(): number {
    return this.outcomes.listed + this.outcomes.locked + this.outcomes.unproved;
  }

  get changesAnything(): boolean {
    return this.counts.changed > 0 || this.losing.size > 0 || this.oldSigner !== this.newSigner;
  }

  get counts(): KeyCounts {
    const { changed, kept, listed, locked, plain, unused, unproved } = this.outcomes;
    return { changed: changed + unused, kept: kept + listed, locked: locked + unproved, plain };
  }
}
