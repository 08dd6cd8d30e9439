// Adds up the plans for an archive's data keys into what the rekey did to that archive.
import { fingerprint } from "../../keys/key.js";
import { isKeyless, type Wrap, type Wrapper } from "../../keys/kinds/wrapper.js";
import type { Proof } from "../read/judge-seal.js";
import type { SealState } from "../read/seal-check.js";
import type { StoredKey } from "../stored-key.js";
import type { KeyPlan } from "./key-plan.js";
import { type RekeyPolicy, signingKeyFor } from "./request.js";

/** How many of an archive's keys had each outcome. */
export interface KeyCounts {
  /** Data keys that were rewrapped, replaced under `rotate`, or left out because no stream uses them. */
  changed: number;
  /** Data keys that were already listed for exactly the right recipients, or that the caller chose to keep. */
  kept: number;
  /**
   * Data keys that were left as they are, because no given key opens them or nothing proves that they
   * belong to this archive.
   */
  locked: number;
  /** Plain keys, which were left unencrypted. */
  plain: number;
}

/**
 * The outcome for a data key that should change, but that neither a decrypted fragment nor the seal has
 * shown to be this archive's. It could have been copied from another archive. If no stream uses it, it is
 * "unused" and is left out. Otherwise it is "unproved" and stays as it is.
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
  /** A wrap or wrapper of each recipient below, by fingerprint, from which its name can be had. */
  readonly recipients = new Map<string, Wrap | Wrapper>();
  /** Fingerprints of the recipients that held some data key before the rekey. */
  readonly before = new Set<string>();
  /** Fingerprints of the recipients that gain a data key. With several data keys, one may be in `kept` too. */
  readonly added = new Set<string>();
  readonly kept = new Set<string>();
  /** Fingerprints of the recipients that lose a data key, though perhaps not all of theirs. */
  readonly losing = new Set<string>();
  /** Fingerprints of the recipients that keep a data key whose holders change. */
  readonly staying = new Set<string>();
  /** Fingerprints of the recipients that were taken out with no successor, as nothing proved their wraps. */
  readonly withoutSuccessor = new Set<string>();
  /** The fingerprints of the input's signer and the result's. */
  oldSigner: string | undefined;
  newSigner: string | undefined;
  /** A key went from classical recipients to post-quantum ones. */
  becamePostQuantum = false;
  /** A key went from post-quantum recipients to classical ones. */
  lostPostQuantum = false;
  /** Some data key can be opened only through the output of the new wrap commands. */
  restsOnCommands = false;
  /** Some data key is left only to recipients whose wraps are not proved, and so may not open. */
  restsOnUnproved = false;
  /**
   * The archive ends in an error block in place of the seal's closing block, so the seal proves none of
   * its keys.
   */
  sealLeftOpen = false;
  /** The keys, seal and signature were checked by the index, and nothing else was read. */
  contentUnread = false;

  noteSeal(seal: SealState, { signer }: Proof, policy: RekeyPolicy): void {
    const { dropSignature } = policy;
    const signingKey = signingKeyFor(policy, signer !== undefined);
    this.sealLeftOpen = seal.sealed && !seal.closing;
    this.oldSigner = signer;
    this.newSigner = signingKey ? fingerprint(signingKey) : dropSignature ? undefined : signer;
  }

  record({ wraps }: StoredKey, plan: KeyPlan | { outcome: Unproved }): void {
    this.outcomes[plan.outcome]++;
    if (plan.outcome === "plain") return;
    if (plan.outcome === "unused") return this.enter(wraps, this.losing);
    if (plan.outcome !== "changed")
      return this.enter("believed" in plan ? plan.believed : wraps, this.before, this.kept);
    const { comparison } = plan;
    this.enter(comparison.before, this.before);
    this.enter(comparison.added, this.added);
    this.enter(comparison.kept, this.kept, this.staying);
    this.enter(comparison.dropped, this.losing);
    this.enter(comparison.withoutSuccessor, this.withoutSuccessor);
    this.becamePostQuantum ||= comparison.becomesPostQuantum;
    this.lostPostQuantum ||= comparison.losesPostQuantum;
    this.restsOnUnproved ||= comparison.restsOnUnproved;
    this.restsOnCommands ||= plan.restsOnCommands;
  }

  private enter(recipients: (Wrap | Wrapper)[], ...sets: Set<string>[]): void {
    for (const recipient of recipients) {
      this.recipients.set(recipient.fingerprint, recipient);
      for (const set of sets) set.add(recipient.fingerprint);
    }
  }

  /**
   * Fingerprints of the recipients that lose all access to the archive. Passphrases have no fingerprint,
   * so one that loses a data key is listed here even if another stays, and so is a wrap command.
   */
  get dropped(): string[] {
    return [...this.losing].filter(
      (name) => isKeyless(name) || !(this.kept.has(name) || this.added.has(name)),
    );
  }

  /**
   * The number of data keys that were left as they are because they are locked or unproved, though they
   * may have needed a change.
   */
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
