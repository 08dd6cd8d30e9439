import { ioError, systemCode } from "../errors.js";
import { quote } from "../text/escape.js";

/** The error codes with which a file system refuses a call, or a value that it cannot store. */
const NOT_SUPPORTED = ["ENOTSUP", "EOPNOTSUPP", "ENOSYS", "EINVAL"];
const NOT_TAKEN = [...NOT_SUPPORTED, "EPERM", "EACCES", "EOVERFLOW", "ERR_OUT_OF_RANGE"];

export type Attribute = "modes" | "times" | "ACLs" | "flushes";

/** Collects the attributes that a file system refuses into one warning, so that the data is kept. */
export class LostAttributes {
  private readonly lost = new Set<Attribute>();
  private first: string | undefined;

  /** Throws a real failure, such as EIO, and notes any other. */
  refused(kind: Attribute, path: string, error: unknown): void {
    const excuses = kind === "flushes" ? NOT_SUPPORTED : NOT_TAKEN;
    if (!excuses.includes(systemCode(error) ?? "")) throw error;
    this.lose(kind, path, error);
  }

  attempt(kind: Attribute, path: string, call: () => void): void {
    try {
      call();
    } catch (error) {
      this.refused(kind, path, error);
    }
  }

  lose(kind: Attribute, path: string, reason: unknown): void {
    this.lost.add(kind);
    this.first ??= ioError(quote(path), reason).message;
  }

  get warning(): string | undefined {
    const kinds = [...this.lost].join(" or ");
    return (
      this.first && `the data is kept, but the file system did not take ${kinds} (${this.first})`
    );
  }
}
