// The table of the kinds of recipient. Other code looks up a kind's properties here, so that it does
// not need its own list of which kinds have them.

// These are the names, as archives store them, of the kinds that have options of their own.
export const RSA_KIND = "rsa";
export const PASSPHRASE_KIND = "passphrase";
export const COMMAND_KIND = "command";

interface KindTraits {
  /** The name of the kind in messages. */
  displayName: string;
  /** If false, a recipient has no fingerprint, and the name of its kind is used in place of one. */
  hasPublicKey: boolean;
  /** True if MinIO's Go package can decrypt a data key that was encrypted for this kind. */
  goReads: boolean;
  /** True for a key pair that is designed to resist a quantum computer. */
  isPostQuantum: boolean;
}

const KEY_PAIR = { hasPublicKey: true, goReads: false, isPostQuantum: false };
const KEYLESS = { ...KEY_PAIR, hasPublicKey: false };

const TRAITS = new Map<string, KindTraits>([
  [RSA_KIND, { ...KEY_PAIR, displayName: "RSA", goReads: true }],
  ["x25519", { ...KEY_PAIR, displayName: "x25519" }],
  ["ssh-ed25519", { ...KEY_PAIR, displayName: "ssh-ed25519" }],
  ["pq", { ...KEY_PAIR, displayName: "pq", isPostQuantum: true }],
  [PASSPHRASE_KIND, { ...KEYLESS, displayName: "a passphrase" }],
  [COMMAND_KIND, { ...KEYLESS, displayName: "a wrap command" }],
]);

/**
 * Returns the properties of a kind of recipient. Any name that is not in the table, such as a kind
 * from a later release or a key's fingerprint, is treated as an ordinary key pair.
 */
export function traitsOf(kind: string): KindTraits {
  return TRAITS.get(kind) ?? { ...KEY_PAIR, displayName: kind };
}
