import type { ClosableSource } from "../io/source.js";
import type { ArchiveTarget } from "./archive-target.js";

/** An open archive whose place a new one can take, with the same attributes. */
export interface Replaceable {
  /** Reading it a second time costs a second download. */
  isRemote: boolean;
  /** Set by a replacement, if the store goes on holding what was replaced. */
  keepsOldVersion?: boolean;
  /** Reads it again from its start. */
  reread(): ClosableSource;
  /** The target's `commit` fails if the archive has changed since it was opened. */
  openTarget(): Promise<ArchiveTarget> | ArchiveTarget;
  /** Present if the store may be able to copy most of the archive by itself. */
  head?: {
    /** The most bytes that are worth replacing in this way. */
    maxLength: number;
    /** Puts `head` in place of the first `length` bytes. Gives false, with no change, if it cannot. */
    replace(head: Buffer, length: number): Promise<boolean>;
  };
}
