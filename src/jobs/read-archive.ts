import type { Context } from "../cli/command.js";
import { isStdin, type OpenInput, openInput, STDIN } from "../disk/input.js";
import { isTerminal } from "../disk/terminal.js";
import { EstreamError, isArchiveFault, reword } from "../errors.js";
import type { Output } from "../io/output.js";
import { type Source, WAIT } from "../io/source.js";
import { escapeName, quote } from "../text/escape.js";
import type { Selection } from "../tree/patterns.js";

const LEGACY_NAME = /inspect-data\.[0-9a-f]{8}\.enc$/i;

export function archiveLabel(path: string): string {
  return path === STDIN ? "stdin" : escapeName(path);
}

function naming(path: string, error: unknown): unknown {
  if (!(error instanceof EstreamError) || error.code === "io") return error;
  const message = `${archiveLabel(path)}: ${error.message}`;
  const mayBeLegacy = isArchiveFault(error) && LEGACY_NAME.test(path) && (error.offset ?? 3) <= 2;
  const legacyHint = "this looks like an older MinIO dump: give its 72-digit hex key with -i";
  return reword(error, message, { hint: mayBeLegacy ? legacyHint : error.hint });
}

/** Opens an archive for `use`, shows progress as `verb` if given, and names the archive in errors. */
export async function withArchive<T>(
  path: string = STDIN,
  context: Context,
  verb: string | undefined,
  use: (input: OpenInput) => Promise<T>,
): Promise<T> {
  if (isStdin(path) && isTerminal(0)) {
    throw new EstreamError("usage", "no archive was given, and stdin is a terminal", {
      hint: "name an archive, or pipe one in",
    });
  }
  const { progress } = context.reporter;
  const input = await openInput(path, "the archive", progress);
  if (verb) progress.start(verb, input.stats.isFile() ? Number(input.stats.size) : undefined);
  try {
    return await use(input);
  } catch (error) {
    throw naming(path, error);
  } finally {
    if (verb) progress.stop();
    input.source.close();
  }
}

/** For a command that prints as it goes: progress would get in the way on the same screen. */
export function unlessPrinting(verb: string): string | undefined {
  return isTerminal(1) ? undefined : verb;
}

/** Holds reading back while `output` is full. */
export function pacedBy(output: Output, source: Source): Source {
  return {
    read: (target, start, length) => (output.full ? WAIT : source.read(target, start, length)),
    wait: () => output.drain().then(() => source.wait()),
  };
}

export function requireMatches(selection: Selection): void {
  const { unmatched } = selection;
  if (unmatched.length === 0) return;
  throw new EstreamError("usage", `nothing matches ${unmatched.map(quote).join(" or ")}`, {
    hint: "estream list shows the names, and with -i the hidden ones",
  });
}
