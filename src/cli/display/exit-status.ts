import type { ErrorCode } from "../../errors.js";

export const EXIT_STATUS: Record<ErrorCode, number> = {
  io: 1,
  "unsafe-path": 1,
  exists: 1,
  usage: 2,
  "bad-key": 2,
  truncated: 3,
  malformed: 3,
  checksum: 3,
  "not-authentic": 3,
  unsupported: 3,
  "too-large": 3,
  "no-key": 4,
  "writer-error": 5,
  incomplete: 6,
};

/** What a shell reports for a program that died of SIGPIPE. */
export const CLOSED_PIPE = 141;

export const EXIT_MEANINGS: [status: number, meaning: string][] = [
  [0, "done"],
  [1, "the system said no, or a path is unsafe or in the way"],
  [2, "wrong call, or an unusable key file"],
  [3, "the archive is damaged or fails a check"],
  [4, "no key opens a stream"],
  [5, "the archive's writer recorded an error"],
  [6, "--keep-going left something out"],
  [CLOSED_PIPE, "the reader of stdout went away"],
];
