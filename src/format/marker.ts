import { EstreamError } from "../errors.js";
import { startsWith } from "../text/bytes.js";
import { encodeFields, type Field, FieldReader } from "./fields.js";

const VERSION = 1;

export function newerVersionError(what: string): EstreamError {
  return new EstreamError("unsupported", `${what} is of a version that this release cannot read`, {
    hint: "a newer estream may have written this archive",
  });
}

/** The name and version that start each of our additions, and tell it from anyone else's bytes. */
export class Marker {
  readonly fields: Field[];
  private readonly prefix: Buffer;

  constructor(private readonly name: string) {
    this.fields = [{ str: Buffer.from(name) }, VERSION];
    this.prefix = encodeFields(this.fields.slice(0, 1));
  }

  marks(bytes: Buffer, at = 0): boolean {
    return startsWith(bytes, this.prefix, at);
  }

  /** The fields after the marker. */
  open(bytes: Buffer): FieldReader {
    const reader = new FieldReader(bytes, this.prefix.length);
    if (reader.integer("version") !== VERSION) throw newerVersionError(`the ${this.name} record`);
    return reader;
  }
}
