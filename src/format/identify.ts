// Recognizes an archive by its first bytes, and explains what a file is when it is not an archive.
import { isAscii, isUtf8 } from "node:buffer";
import { EstreamError } from "../errors.js";
import { startsWith } from "../text/bytes.js";
import { BlockId, MAJOR_VERSION } from "./blocks.js";
import { integerWidth } from "./fields.js";

/** The functions in this file need at most this many bytes from the start of a file. */
export const HEAD_SIZE = 512;

const OTHER_FORMATS: [signature: string, at: number, name: string][] = [
  ["\x1f\x8b", 0, "a gzip file"],
  ["PK\x03\x04", 0, "a zip file"],
  ["\x28\xb5\x2f\xfd", 0, "a zstd file"],
  ["ustar", 257, "a tar file"],
  ["age-encryption.org", 0, "an age file"],
  ["-----BEGIN", 0, "a PEM key or certificate"],
  ["version https://git-lfs", 0, "a Git LFS pointer"],
];

// These are the first four bytes of an archive that was re-encoded as text: a byte-order mark, and
// then our major version. The encodings are UTF-16LE, UTF-16BE and UTF-8.
const TEXT_HEADERS = ["fffe0200", "feff0002", "efbbbf02"];

function reencodedError(): EstreamError {
  return new EstreamError(
    "malformed",
    "this archive was re-encoded as text, as PowerShell's > and | do, and cannot be recovered",
    { hint: "create the archive again with -o FILE, and do not redirect its output" },
  );
}

/** Returns whether a file starts with our major version and a plausible first block id. */
export function looksLikeArchive(head: Buffer): boolean {
  if (head.length < 3 || head[0] !== MAJOR_VERSION) return false;
  const id = head[2];
  return id < 0x80 ? id > 0 && id <= BlockId.compressedEncryptedStream : integerWidth(id) > 0;
}

/**
 * Returns the error for a file whose first byte is not our major version. The message names the
 * file's real format if `head` shows it.
 */
export function notAnArchiveError(head: Buffer): EstreamError {
  if (TEXT_HEADERS.includes(head.toString("hex", 0, 4))) return reencodedError();
  const known = OTHER_FORMATS.find(([signature, at]) =>
    startsWith(head, Buffer.from(signature, "latin1"), at),
  );
  if (known) return new EstreamError("unsupported", `not an estream archive: it is ${known[2]}`);
  if (head[0] > 0 && head[0] < 9) {
    return new EstreamError(
      "unsupported",
      `not an estream archive of version ${MAJOR_VERSION}: its first byte says version ${head[0]}`,
    );
  }
  return new EstreamError("unsupported", "not an estream archive");
}

/**
 * Returns an error if `head` starts an archive that was re-encoded as UTF-8 text, and otherwise
 * undefined. An intact archive never starts with valid UTF-8 that includes non-ASCII characters,
 * because its msgpack headers are not valid UTF-8.
 */
export function reencodingFault(head: Buffer): EstreamError | undefined {
  if (head.length < 16 || head[0] !== MAJOR_VERSION || isAscii(head.subarray(0, 16))) {
    return undefined;
  }
  // `head` may end in the middle of a character, so up to three last bytes are ignored.
  const isText = [0, 1, 2, 3].some((cut) => isUtf8(head.subarray(0, head.length - cut)));
  return isText ? reencodedError() : undefined;
}
