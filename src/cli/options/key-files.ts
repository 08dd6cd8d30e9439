import type { KeyObject } from "node:crypto";
import { readInput, STDIN } from "../../disk/input.js";
import { childPath, type FileId, onPath, readFolder, statIfVisible } from "../../disk/paths.js";
import { EstreamError, reword } from "../../errors.js";
import { findKeys, MAX_KEY_FILE } from "../../keys/find.js";
import type { Found } from "../../keys/found.js";
import { distinctKeys, type KeyUse, selectKeys } from "../../keys/select.js";
import { quote } from "../../text/escape.js";
import type { Context } from "../command.js";
import { askPassphrase, storedPassphrase } from "./passphrase.js";

const DUMP_KEY = /^[0-9a-f]{72}$/i;
const KEY_TEXT = /^[0-9a-f]{60,}$|[\w+/=]{200}|^(MI|b3BlbnNza)[\w+/]{55}|"kty"|AGE-SECRET-KEY/i;
const VARIABLES: Partial<Record<KeyUse, string>> = {
  encrypt: "ESTREAM_RECIPIENT",
  decrypt: "ESTREAM_IDENTITY",
};

export function keyTextInArgumentError(): EstreamError {
  return new EstreamError(
    "usage",
    "an argument holds what looks like a key, where a file name belongs",
    {
      hint: "put the key in a file, or its text in ESTREAM_IDENTITY or ESTREAM_RECIPIENT",
    },
  );
}

function isProtected(found: Found): boolean {
  return found.kind === "protected";
}

/** Reads the keys that a command line names. */
export class KeyFiles {
  private stored: Promise<Buffer | undefined> | undefined;
  /** A pipe can be read only once, and nobody wants to type a passphrase twice. */
  private readonly contents = new Map<string, Buffer>();
  private readonly typed = new Map<string, Buffer>();

  constructor(
    private readonly context: Context,
    private readonly passphraseFile: string | undefined,
  ) {}

  async load(paths: string[], use: KeyUse): Promise<KeyObject[]> {
    const keys: KeyObject[] = [];
    for (const path of paths) keys.push(...(await this.loadPath(path, use)));
    return distinctKeys(keys);
  }

  /** As `load`, but with no paths it takes the text of the variable for `use`, if that is set. */
  async loadOrFromEnvironment(paths: string[] | undefined, use: KeyUse): Promise<KeyObject[]> {
    const variable = VARIABLES[use] ?? "";
    const text = process.env[variable];
    if (paths !== undefined || !text) return this.load(paths ?? [], use);
    if (text.length < 256 && !KEY_TEXT.test(text) && statIfVisible(text)) {
      throw new EstreamError("bad-key", `${variable} holds a path, but takes the text of a key`, {
        hint: `set ${variable}="$(cat FILE)"`,
      });
    }
    return this.parse(Buffer.from(text), variable, use);
  }

  private async loadPath(path: string, use: KeyUse): Promise<KeyObject[]> {
    const stats = path === STDIN ? undefined : statIfVisible(path);
    if (use === "decrypt" && stats?.isDirectory()) return this.loadFolder(path);
    if (use === "decrypt" && !stats && DUMP_KEY.test(path)) {
      return this.parse(Buffer.from(path), "the key given", use);
    }
    if (!stats && KEY_TEXT.test(path)) throw keyTextInArgumentError();
    return this.parse(await this.read(path), path === STDIN ? "stdin" : quote(path), use);
  }

  /** A folder such as ~/.ssh holds much else, so whatever is no usable key is passed over. */
  private async loadFolder(folder: string): Promise<KeyObject[]> {
    const keys: KeyObject[] = [];
    const troubles: EstreamError[] = [];
    for (const { name } of onPath("read", folder, readFolder)) {
      const path = childPath(folder, name);
      const stats = statIfVisible(path);
      if (!stats?.isFile() || stats.size > MAX_KEY_FILE) continue;
      let bytes: Buffer | undefined;
      try {
        bytes = await this.read(path, false);
        keys.push(...(await this.parse(bytes, quote(path), "decrypt")));
        this.guard(stats);
      } catch (error) {
        if (!(error instanceof EstreamError)) throw error;
        if (!bytes || /passphrase|damaged/.test(error.message)) troubles.push(error);
      }
    }
    if (keys.length > 0) {
      for (const { message } of troubles) this.context.reporter.warn(message);
      return keys;
    }
    throw (
      troubles.at(0) ?? new EstreamError("bad-key", `found no RSA private key in ${quote(folder)}`)
    );
  }

  private async read(path: string, guard = true): Promise<Buffer> {
    const known = this.contents.get(path);
    if (known) return known;
    const { bytes, stats } = await readInput(path, "a key", MAX_KEY_FILE + 1).catch(
      (error: EstreamError) => {
        throw error.code === "io" ? new EstreamError("bad-key", error.message) : error;
      },
    );
    if (guard) this.guard(stats);
    // Losing the private half of the key would lose the new archive along with it.
    const privateHalf =
      guard && path.endsWith(".pub") && statIfVisible(path.slice(0, -".pub".length));
    if (privateHalf) this.guard(privateHalf);
    this.contents.set(path, bytes);
    return bytes;
  }

  private guard(id: FileId): void {
    this.context.guarded.push({ id, role: "a key file" });
  }

  private async parse(bytes: Buffer, label: string, use: KeyUse): Promise<KeyObject[]> {
    const labelled = <T>(step: () => T): T => {
      try {
        return step();
      } catch (error) {
        throw error instanceof EstreamError ? reword(error, `${label}: ${error.message}`) : error;
      }
    };
    const found = labelled(() => findKeys(bytes));
    const passphrase = found.some(isProtected) ? await this.passphrase(label) : undefined;
    // Someone who was meant to be a recipient must not drop out unnoticed.
    const onSkip = (what: string): void => {
      if (use === "encrypt") this.context.reporter.warn(`${label}: left out ${what}`);
    };
    return labelled(() => selectKeys(found, use, passphrase, onSkip));
  }

  private async passphrase(label: string): Promise<Buffer> {
    const stored = await (this.stored ??= storedPassphrase(this.passphraseFile, this.context));
    const passphrase = stored ?? this.typed.get(label) ?? (await askPassphrase(label));
    this.typed.set(label, passphrase);
    return passphrase;
  }
}
