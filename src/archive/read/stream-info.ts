import { HIDDEN_NAME, revealLabel } from "../../crypto/hidden-name.js";
import type { StreamStart } from "../../format/blocks.js";
import { bytesToText } from "../../text/bytes.js";
import type { StoredKey } from "./stored-key.js";

export interface CurrentKey {
  stored: StoredKey;
  secret: Buffer | undefined;
  /** It has opened a fragment. */
  proved?: boolean;
}

/** What a start block and its key say about a stream. */
export class StreamInfo {
  /** With the real name and extra, if those are hidden and the key is open. */
  readonly start: StreamStart;
  readonly name: string;
  readonly hidden: boolean;

  /** Throws if a hidden name does not authenticate. */
  constructor(
    start: StreamStart,
    readonly offset: number,
    /** Set for an encrypted stream. */
    readonly key: CurrentKey | undefined,
  ) {
    this.hidden = key !== undefined && HIDDEN_NAME.marks(start.extra);
    const secret = this.hidden ? key?.secret : undefined;
    this.start = secret ? { ...start, ...revealLabel(start, secret, start.nonce!) } : start;
    this.name = bytesToText(this.start.name);
  }

  get locked(): boolean {
    return this.key !== undefined && this.key.secret === undefined;
  }

  get recipients(): string[] {
    return this.key?.stored.recipients ?? [];
  }
}
