import { EstreamError } from "../errors.js";
import { NONCE_SIZE } from "../format/blocks.js";
import { checkNameLength } from "../format/decode.js";
import { encodeFields, FieldReader } from "../format/fields.js";
import { Marker } from "../format/marker.js";
import { derive } from "./derive.js";
import { gcmOpen, gcmSeal } from "./gcm.js";

export const HIDDEN_NAME = new Marker("estream/hidden-name");

/** Padding blurs the length of a name. */
const PAD_TO = 64;

export interface Label {
  name: Buffer;
  extra: Buffer;
}

const derivedKeys = new WeakMap<Buffer, Buffer>();

function keyAndIv(dataKey: Buffer, nonce: Buffer): [Buffer, Buffer] {
  const key = derivedKeys.get(dataKey) ?? derive(dataKey, "hidden-name");
  derivedKeys.set(dataKey, key);
  return [key, Buffer.concat([nonce], NONCE_SIZE + 4)];
}

export function hideLabel(real: Label, ordinal: number, dataKey: Buffer, nonce: Buffer): Label {
  const name = Buffer.from(String(ordinal));
  const fields = encodeFields([{ str: real.name }, real.extra]);
  const padded = Buffer.concat([fields], Math.ceil(fields.length / PAD_TO) * PAD_TO);
  const sealed = Buffer.concat(gcmSeal(...keyAndIv(dataKey, nonce), name, padded));
  return { name, extra: encodeFields([...HIDDEN_NAME.fields, sealed]) };
}

export function revealLabel(shown: Label, dataKey: Buffer, nonce: Buffer): Label {
  const sealed = HIDDEN_NAME.open(shown.extra).bin("hidden name");
  const plaintext = gcmOpen(...keyAndIv(dataKey, nonce), shown.name, sealed);
  if (plaintext === undefined) {
    throw new EstreamError("not-authentic", "a hidden name was changed or damaged");
  }
  const fields = new FieldReader(plaintext);
  return { name: checkNameLength(fields.str("hidden name")), extra: fields.bin("hidden extra") };
}
