// Loads the keys that the command line names, from files, folders, stdin, arguments and environment
// variables.
import type { KeyObject } from "node:crypto";
import type { LockedKey } from "../../archive/read/keyring.js";
import { EstreamError } from "../../errors.js";
import { findKeys, MAX_KEY_FILE } from "../../keys/find.js";
import { protectedAgeKey } from "../../keys/generate.js";
import { isFingerprint, keyOnLine, readKeyList } from "../../keys/key-list.js";
import { fingerprint } from "../../keys/key.js";
import {
  distinctKeys,
  type KeyInput,
  type KeyUse,
  type UnsuitableItem,
  needsPassphrase,
  NoSuitableKey,
  selectKeys,
} from "../../keys/select.js";
import { readInput, STDIN } from "../../store/file/input.js";
import { childPath, type FileId, onPath, readFolder, statIfVisible } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import type { Context } from "../command.js";
import { Passphrases, secretIn } from "./passphrase.js";

const DUMP_KEY = /(^|\s)[0-9a-f]{72}(\s|$)/i;
const KEY_TEXT =
  /^[0-9a-f]{60,}$|Decryption key:|[\w+/=]{200}|^(MI|b3BlbnNza)[\w+/]{55}|"kty"|AGE-SECRET-KEY/i;
const PUBLIC_KEY_TEXT =
  /^\s*(age1[a-z0-9]{20}|(ssh|ecdsa|sk)-\S+\s+AAAA|-----BEGIN (RSA )?PUBLIC KEY)/;
const VARIABLES: Partial<Record<KeyUse, string>> = {
  encrypt: "ESTREAM_RECIPIENT",
  decrypt: "ESTREAM_IDENTITY",
};

/**
 * Returns the error for a key that was typed as an argument in place of a file name. `variable`
 * names the environment variable that can hold the key instead, if there is one.
 */
export function keyTextInArgumentError(variable?: string): EstreamError {
  return new EstreamError(
    "usage",
    "an argument holds what looks like a key, where a file name belongs",
    {
      hint: `put the key in a file, or ${variable ? `its text in ${variable}` : "give it as <(printenv NAME)"}`,
    },
  );
}

/** Runs `step`, and puts the file's label before any error. */
async function inFile<T>(label: string, step: () => T | Promise<T>): Promise<T> {
  try {
    return await step();
  } catch (error) {
    if (error instanceof EstreamError) error.message = `${label}: ${error.message}`;
    throw error;
  }
}

/** Reads the keys that a command line names. */
export class KeyFiles {
  readonly passphrases: Passphrases;
  /**
   * The passphrase-protected private keys that `load` did not return. They are decrypted later, and
   * only if an archive needs them.
   */
  readonly locked: LockedKey[] = [];
  /**
   * The bytes of each file read so far, by path. A path may be named twice, and a pipe can be read
   * only once.
   */
  private readonly contents = new Map<string, Buffer>();

  /**
   * True if a folder held more than one private key. A protected key that cannot be decrypted then
   * causes only a warning, because another key may open the archive.
   */
  private hasOthers = false;

  constructor(
    private readonly context: Context,
    passphraseFile: string | undefined,
  ) {
    this.passphrases = new Passphrases(context, passphraseFile);
  }

  /**
   * Returns the distinct keys at `paths` that suit `use`. Protected private keys may be added to
   * `locked` instead. `variable` is the environment variable to suggest if an argument is itself a
   * key.
   */
  async load(paths: string[], use: KeyUse, variable?: string): Promise<KeyObject[]> {
    const keys: KeyObject[] = [];
    for (const path of paths) keys.push(...(await this.loadPath(path, use, variable)));
    return distinctKeys(keys);
  }

  /**
   * Like `load`, but if `paths` is undefined, it reads the keys from ESTREAM_RECIPIENT or
   * ESTREAM_IDENTITY, depending on `use`.
   */
  async loadOrFromEnvironment(paths: string[] | undefined, use: KeyUse): Promise<KeyObject[]> {
    const variable = VARIABLES[use] ?? "";
    const text = paths ? undefined : secretIn(variable, this.context.reporter);
    if (!text) return this.load(paths ?? [], use, variable);
    if (text.length < 256 && !KEY_TEXT.test(text) && statIfVisible(text)) {
      throw new EstreamError("bad-key", `${variable} holds a path, but takes the text of a key`, {
        hint: `set ${variable}="$(cat FILE)"`,
      });
    }
    return this.parse(Buffer.from(text), variable, use);
  }

  /**
   * Loads the arguments of --remove, --not-for and --only-for. Each is a fingerprint, a key, or a
   * file that lists keys and fingerprints.
   */
  async loadNamed(given: string[]): Promise<KeyInput[]> {
    const named: KeyInput[] = [];
    for (const text of given) {
      if (isFingerprint(text) && !statIfVisible(text)) named.push(text);
      else named.push(...(await this.parseList(...(await this.contentsOf(text, "encrypt")))));
    }
    return named;
  }

  /**
   * Parses a list of keys and fingerprints. The library could parse it too, but here we can name
   * the file in errors and prompt for a protected key's passphrase.
   */
  private async parseList(bytes: Buffer, label: string): Promise<KeyInput[]> {
    if (protectedAgeKey(bytes)) return this.parse(bytes, label, "encrypt");
    const { fingerprints, keys } = await inFile(label, () => readKeyList(bytes));
    const isProtected = keys.some(({ found }) => needsPassphrase(found, "encrypt"));
    const passphrase = isProtected ? await this.passphrases.forKey(label) : undefined;
    // An entry marked `@revoked` is passed to the library as its original text, because the meaning
    // of the mark depends on which option the list is for.
    return inFile(label, () => [
      ...fingerprints,
      ...keys.map((listed) => listed.revocation ?? keyOnLine(listed, passphrase)),
    ]);
  }

  private async loadPath(path: string, use: KeyUse, variable?: string): Promise<KeyObject[]> {
    if (use === "decrypt" && path !== STDIN && statIfVisible(path)?.isDirectory())
      return this.loadFolder(path);
    return this.parse(...(await this.contentsOf(path, use, variable)), use);
  }

  /**
   * Returns the bytes of the key file that an argument names, and a label for messages. If there is
   * no such file, the argument may itself be a public key or the key of an older MinIO dump. Any
   * other key text in an argument is refused.
   */
  private async contentsOf(
    path: string,
    use: KeyUse,
    variable?: string,
  ): Promise<[bytes: Buffer, label: string]> {
    if (path === STDIN) return [await this.read(path), "stdin"];
    if (!statIfVisible(path)) {
      const isKey =
        use === "decrypt" ? DUMP_KEY.test(path) : use !== "sign" && PUBLIC_KEY_TEXT.test(path);
      if (isKey) return [Buffer.from(path), "the key given"];
      if (KEY_TEXT.test(path)) throw keyTextInArgumentError(variable);
    }
    return [await this.read(path), quote(path)];
  }

  /**
   * Loads the private keys in a folder. A folder such as ~/.ssh also holds other files, so files
   * without a suitable key are skipped. Throws if the folder has no usable key at all.
   */
  private async loadFolder(folder: string): Promise<KeyObject[]> {
    const keys: KeyObject[] = [];
    const troubles: EstreamError[] = [];
    const lockedBefore = this.locked.length;
    for (const { name } of onPath("read", folder, readFolder)) {
      const path = childPath(folder, name);
      const stats = statIfVisible(path);
      if (!stats?.isFile() || stats.size > MAX_KEY_FILE) continue;
      try {
        keys.push(
          ...(await this.parse(await this.read(path, false), quote(path), "decrypt", true)),
        );
        this.guard(stats);
      } catch (error) {
        if (!(error instanceof EstreamError)) throw error;
        if (!(error instanceof NoSuitableKey)) troubles.push(error);
      }
    }
    const usable = keys.length + this.locked.length - lockedBefore;
    this.hasOthers ||= usable > 1;
    if (usable > 0) {
      for (const trouble of troubles) this.warn(trouble);
      return keys;
    }
    throw troubles.at(0) ?? new EstreamError("bad-key", `found no private key in ${quote(folder)}`);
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
    // When we read KEY.pub, we also protect the file KEY from being overwritten by the output.
    // Without that private key, the new archive could not be decrypted.
    const privateHalf =
      guard && path.endsWith(".pub") && statIfVisible(path.slice(0, -".pub".length));
    if (privateHalf) this.guard(privateHalf);
    this.contents.set(path, bytes);
    return bytes;
  }

  private guard(id: FileId): void {
    this.context.guarded.push({ id, role: "a key file" });
  }

  private async parse(
    bytes: Buffer,
    label: string,
    use: KeyUse,
    inFolder = false,
  ): Promise<KeyObject[]> {
    const found = await inFile(label, () => findKeys(bytes));
    const openAgeFile = protectedAgeKey(bytes);
    const isProtected =
      openAgeFile !== undefined || found.some((item) => needsPassphrase(item, use));
    // We warn about skipped items, so that an intended recipient or signer is not left out without
    // the user noticing.
    const onSkip = ({ what, isLikelyMistake }: UnsuitableItem): void => {
      if (use === "encrypt" || (isLikelyMistake && use === "verify"))
        this.context.reporter.warn(`${label}: left out ${what}`);
    };
    const unlock = async (): Promise<KeyObject[]> => {
      const passphrase = isProtected ? await this.passphrases.forKey(label) : undefined;
      return inFile(label, async () =>
        selectKeys(
          openAgeFile ? findKeys(await openAgeFile(passphrase!)) : found,
          use,
          passphrase,
          onSkip,
        ),
      );
    };
    const shown =
      found.length === 1 && found[0].kind === "protected" ? found[0].publicKey : undefined;
    if (!isProtected || use !== "decrypt" || !(shown || inFolder)) return unlock();
    this.locked.push({
      fingerprint: shown && fingerprint(shown),
      unlock: shown ? unlock : () => this.orWarn(unlock),
    });
    return [];
  }

  /**
   * Decrypts a protected key from a folder, which the archive may not need at all. If that fails
   * and the folder has other keys, this warns and returns no key instead of throwing.
   */
  private orWarn(unlock: () => Promise<KeyObject[]>): Promise<KeyObject[]> {
    return unlock().catch((error: EstreamError) => {
      if (error.code !== "bad-key" || !this.hasOthers) throw error;
      this.warn(error);
      return [];
    });
  }

  private warn({ message, hint }: EstreamError): void {
    this.context.reporter.warn(hint ? `${message} (${hint})` : message);
  }
}
