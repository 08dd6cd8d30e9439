// Wrapping that something else does: a KMS, gpg or a hardware token.
import { EstreamError } from "../../errors.js";
import { DATA_KEY_SIZE, MAX_WRAP_BYTES, type WrappedKey } from "../../format/blocks.js";
import { EMPTY, ownCopy } from "../../text/bytes.js";
import { ask, type Maybe, Memo, type Unwrapper, type Wrap, type Wrapper } from "./wrapper.js";

const KIND = "command";

/** Wraps a 32-byte data key. What it gives is stored as it is, and `unwrapAny` gets it back. */
export type WrapFunction = (dataKey: Uint8Array) => Uint8Array | Promise<Uint8Array>;

/** Throws unless `wrapped` opens to `dataKey`. */
export type WrapCheck = (wrapped: Uint8Array, dataKey: Uint8Array) => Promise<void>;

/** Whether the key shows in `output` as bytes, hex or base64, however that is spaced. */
function reveals(output: Buffer, dataKey: Buffer): boolean {
  const text = output.toString("latin1").replace(/\\[nr]|[\s\0:\\]/g, "");
  const digits = text.toLowerCase().replace(/0x|,/g, "");
  // Short runs, as a hex dump breaks the key up with offsets and text.
  const inHex = [0, 8, 16, 24].map((start) => dataKey.toString("hex", start, start + 8));
  // Base64 depends on where a byte falls among its groups of three.
  const inBase64 = [0, 1, 2].flatMap((skip) => {
    const groups = dataKey.subarray(skip, skip + 30);
    return [groups.toString("base64"), groups.toString("base64url")];
  });
  return (
    output.includes(dataKey) ||
    inHex.some((run) => digits.includes(run)) ||
    inBase64.some((form) => text.includes(form))
  );
}

function faultIn(output: Buffer, dataKey: Buffer): string | undefined {
  if (output.toString("latin1").trim() === "") return "is empty";
  if (output.length > MAX_WRAP_BYTES) return "is past the limit of 64 KiB";
  return reveals(output, dataKey) ? "contains the key itself, unencrypted" : undefined;
}

export function outsideWrapper(wrap: WrapFunction): Wrapper {
  if (typeof wrap !== "function") throw new EstreamError("usage", "wrap must be a function");
  const made = new Memo<WrappedKey>();
  const make = async (dataKey: Buffer): Promise<WrappedKey> => {
    const output = await ask("wrap", () => wrap(ownCopy(dataKey)));
    if (!(output instanceof Uint8Array)) throw new EstreamError("usage", "wrap must give bytes");
    const wrapped = ownCopy(output);
    const fault = faultIn(wrapped, dataKey);
    if (fault) throw new EstreamError("bad-key", `the wrapped data key ${fault}`);
    return { kind: KIND, publicKey: EMPTY, wrapped };
  };
  return {
    kind: KIND,
    fingerprint: KIND,
    wrap: (dataKey) => made.get(dataKey.toString("hex"), () => make(dataKey)),
    // Nothing in a wrap says which command made it.
    owns: () => false,
  };
}

/** `wrapper`, but with each wrap checked before it is stored. */
export function withCheck(wrapper: Wrapper, check: WrapCheck): Wrapper {
  return {
    ...wrapper,
    async wrap(dataKey) {
      const made = await wrapper.wrap(dataKey);
      await check(made.wrapped, dataKey);
      return made;
    },
  };
}

export function outsideUnwrapper(
  unwrap: (wrapped: Uint8Array, wrap: Wrap) => Maybe<Uint8Array>,
): Unwrapper {
  return {
    async unwrap(wrap) {
      const dataKey = await ask("unwrap", () => unwrap(ownCopy(wrap.wrapped), wrap));
      if (dataKey === undefined) return undefined;
      if (dataKey.length === DATA_KEY_SIZE) return ownCopy(dataKey);
      const message = `unwrapping gave ${dataKey.length} bytes, not the ${DATA_KEY_SIZE} of a data key`;
      throw new EstreamError("bad-key", message, {
        hint: "the key must come raw, not as hex or base64",
      });
    },
  };
}
