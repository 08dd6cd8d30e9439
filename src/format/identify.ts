// Says what a file is when it is not a good archive.
import { isAscii, isUtf8 } from "node:buffer";
import { EstreamError } from "../errors.js";
import { startsWith } from "../text/bytes.js";
import { BlockId, MAJOR_VERSION } from "./blocks.js";
import { integerWidth } from "./fields.js";

/** Enough of a file's start for the functions here. */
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

// A byte-order mark, then our version bytes: UTF-16 in both orders, and UTF-8.
const TEXT_HEADERS = ["fffe0200", "feff0002", "efbbbf02"];

function reencodedError(): EstreamError {
  return new EstreamError(
    "malformed",
    "this archive was re-encoded as text, as PowerShell's > and | do, and cannot be recovered",
    { hint: "make it again with -o FILE in place of a redirection" },
  );
}

/** Whether a file starts as an archive does. */
export function looksLikeArchive(head: Buffer): boolean {
  if (head.length < 3 || head[0] !== MAJOR_VERSION) return false;
  const id = head[2];
  return id < 0x80 ? id > 0 && id <= BlockId.compressedEncryptedStream : integerWidth(id) > 0;
}

/** For a file whose first byte is not our major version. */
export function notAnArchiveError(head: Buffer): EstreamError {
  if (TEXT_HEADERS.includes(head.toString("hex", 0, 4))) return reencodedError();
  const known = OTHER_FORMATS.find(([signature, at]) =>
    startsWith(head, Buffer.from(signature, "latin1"), at),
  );
  if (known) return new EstreamError("unsupported", `not an estream archive: it is ${known[2]}`);
  if (head[0] > 0 && head[0] < 9) {
    return new EstreamError(
      "unsupported",
      `not an estream archive of version ${MAJOR_VERSION}: its major version would be ${head[0]}`,
    );
  }
  return new EstreamError("unsupported", "not an estream archive");
}

/** The start of a real archive is never UTF-8 beyond ASCII: its msgpack headers break the rules. */
export function reencodingFault(head: Buffer): EstreamError | undefined {
  if (head.length < 16 || head[0] !== MAJOR_VERSION || isAscii(head.subarray(0, 16))) {
    return undefined;
  }
  const isText = [0, 1, 2, 3].some((cut) => isUtf8(head.subarray(0, head.length - cut)));
  return isText ? reencodedError() : undefined;
}
