import { EstreamError } from "../errors.js";
import { decodeTextFile } from "../text/decode.js";
import { quote } from "../text/escape.js";
import { readInput } from "./input.js";

/** V8 cannot hold a string twice as long. */
const MAX_LIST_SIZE = 256 << 20;

async function readList(path: string, nulSeparated: boolean): Promise<string[]> {
  const { bytes } = await readInput(path, "a list", MAX_LIST_SIZE + 1);
  if (bytes.length > MAX_LIST_SIZE) {
    throw new EstreamError("too-large", `the list ${quote(path)} is past the limit of 256 MiB`);
  }
  const text = decodeTextFile(bytes, { nulSeparated });
  if (nulSeparated) return text.split("\0").filter((entry) => entry !== "");
  if (text.includes("\0")) {
    throw new EstreamError("usage", `the list ${quote(path)} holds NUL bytes`, {
      hint: "for the output of find -print0, give -T with --null",
    });
  }
  // Lists that were joined with cat have a byte-order mark at each seam.
  return text.split(/[\r\n]\ufeff?/).filter((line) => !/^[ \t]*$/.test(line));
}

/** The entries of list files: one a line, less blank lines, or else separated by NUL. */
export async function readLists(paths: string[] = [], nulSeparated = false): Promise<string[]> {
  const lists: string[][] = [];
  for (const path of paths) lists.push(await readList(path, nulSeparated));
  // A listed "-" is a file of that name, not stdin.
  return lists.flat().map((entry) => (entry === "-" ? "./-" : entry));
}
