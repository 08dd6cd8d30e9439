// Lets a caller's function wrap (encrypt) and unwrap data keys, for example through a KMS, gpg or a
// hardware token.
import { EstreamError } from "../../errors.js";
import { DATA_KEY_SIZE, MAX_WRAP_BYTES, type WrappedKey } from "../../format/blocks.js";
import { EMPTY, ownCopy } from "../../text/bytes.js";
import { COMMAND_KIND } from "./traits.js";
import { ask, type Maybe, Memo, type Unwrapper, type Wrap, type Wrapper } from "./wrapper.js";

/**
 * Encrypts a 32-byte data key. The bytes that it returns are stored in the archive unchanged, and
 * are passed to the `unwrapAny` option when the archive is read.
 */
export type WrapFunction = (dataKey: Uint8Array) => Uint8Array | Promise<Uint8Array>;

/** A check that throws unless `wrapped` can be decrypted to `dataKey`. */
export type WrapCheck = (wrapped: Uint8Array, dataKey: Uint8Array) => Promise<void>;

/**
 * Returns whether `output` contains the unencrypted data key, as raw bytes, hex or base64. White
 * space and separators within the hex or base64 are ignored.
 */
function reveals(output: Buffer, dataKey: Buffer): boolean {
  const text = output.toString("latin1").replace(/\\[nr]|[\s\0:\\]/g, "");
  const digits = text.toLowerCase().replace(/0x|,/g, "");
  // We search for 8 bytes at a time, because a hex dump interrupts the key with offsets and a text
  // column.
  const inHex = [0, 8, 16, 24].map((start) => dataKey.toString("hex", start, start + 8));
  // Base64 encodes three bytes at a time, so the key's text depends on its offset in the output. We
  // try all three alignments.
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

/**
 * Returns a wrapper that calls the caller's `wrap` function. It throws `bad-key` if that function's
 * output is empty, is too large, or contains the data key unencrypted.
 */
export function outsideWrapper(wrap: WrapFunction): Wrapper {
  if (typeof wrap !== "function") throw new EstreamError("usage", "wrap must be a function");
  const made = new Memo<WrappedKey>();
  const make = async (dataKey: Buffer): Promise<WrappedKey> => {
    const output = await ask("wrap", () => wrap(ownCopy(dataKey)));
    if (!(output instanceof Uint8Array)) throw new EstreamError("usage", "wrap must return bytes");
    const wrapped = ownCopy(output);
    const fault = faultIn(wrapped, dataKey);
    if (fault) throw new EstreamError("bad-key", `the wrapped data key ${fault}`);
    return { kind: COMMAND_KIND, publicKey: EMPTY, wrapped };
  };
  return {
    kind: COMMAND_KIND,
    fingerprint: COMMAND_KIND,
    wrap: (dataKey) => made.get(dataKey.toString("hex"), () => make(dataKey)),
    // A wrap does not record which command made it, so we can never claim an existing wrap as this
    // command's.
    owns: () => false,
  };
}

/**
 * Returns a wrapper that works like `wrapper`, but runs `check` on each wrap before returning it.
 */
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

/**
 * Returns an unwrapper that calls the caller's `unwrap` function. That function returns nothing if
 * the wrap is not for it. A result that is not 32 bytes long throws `bad-key`.
 */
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
        hint: "the key must be raw bytes, not hex or base64",
      });
    },
  };
}
