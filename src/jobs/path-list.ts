// Reads files that list paths, names or globs, such as the files of `--files-from` and
// `--exclude-from`.
import { EstreamError } from "../errors.js";
import type { JobControl } from "../io/job-control.js";
import { readUpTo } from "../io/source.js";
import { openInput } from "../store/file/input.js";
import { TextFileDecoder } from "../text/bytes.js";
import { quote } from "../text/messages.js";

const MAX_LIST_SIZE = 256 << 20;
const MAX_ENTRIES = 5_000_000;
const MAX_ENTRY_LENGTH = 1 << 20;
const PIECE_SIZE = 64 << 10;

/**
 * Adds the entries of one list file to `entries`. The file is read in pieces, so that it is never
 * in memory as a whole.
 */
async function readList(
  path: string,
  nulSeparated: boolean,
  control: JobControl,
  entries: Set<string>,
): Promise<void> {
  const tooLarge = (limit: string): EstreamError =>
    new EstreamError("too-large", `the list ${quote(path)} is past the limit of ${limit}`);
  const add = (text: string): void => {
    for (const [line] of text.matchAll(nulSeparated ? /[^\0]+/g : /[^\r\n]+/g)) {
      // If several lists were joined with cat, a byte-order mark can start any line, so we strip it
      // from each.
      const entry = nulSeparated || line[0] !== "\ufeff" ? line : line.slice(1);
      if (!nulSeparated && /^[ \t]*$/.test(entry)) continue;
      // A repeated entry moves to the end, because in a list of exclude rules a later rule
      // overrides earlier ones.
      entries.delete(entry);
      if (entries.add(entry).size > MAX_ENTRIES) throw tooLarge("5 million entries");
    }
  };

  const { source } = await openInput(path, "a list", control);
  try {
    let [unfinished, size] = ["", 0];
    const decoder = new TextFileDecoder(nulSeparated);
    for (let ended = false; !ended;) {
      const bytes = await readUpTo(source, PIECE_SIZE);
      ended = bytes.length < PIECE_SIZE;
      if ((size += bytes.length) > MAX_LIST_SIZE) throw tooLarge("256 MiB");
      const text = unfinished + decoder.decode(bytes, ended);
      if (!nulSeparated && text.includes("\0")) {
        throw new EstreamError("usage", `the list ${quote(path)} holds NUL bytes`, {
          hint: "for the output of find -print0, give -T with --null",
        });
      }
      let end = text.length;
      const separators = nulSeparated ? "\0" : "\r\n";
      while (!ended && end > 0 && !separators.includes(text[end - 1])) end--;
      add(text.slice(0, end));
      unfinished = text.slice(end);
      if (unfinished.length > MAX_ENTRY_LENGTH) throw tooLarge("1 MiB for one entry");
    }
  } finally {
    source.close?.();
  }
}

/**
 * Returns the entries of the list files, without duplicates. Entries are non-blank lines or, with
 * `nulSeparated`, are separated by NUL bytes. Throws `too-large` if a list exceeds a limit.
 */
export async function readLists(
  paths: string[],
  control: JobControl,
  nulSeparated = false,
): Promise<string[]> {
  const entries = new Set<string>();
  const progress = control.bytesRead;
  for (const path of paths) await readList(path, nulSeparated, control, entries);
  control.bytesRead = progress;
  // In a list, "-" means a file with that name and not stdin, so we return it as "./-".
  return Array.from(entries, (entry) => (entry === "-" ? "./-" : entry));
}
