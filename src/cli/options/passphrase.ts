import { readInput } from "../../disk/input.js";
import { statIfVisible } from "../../disk/paths.js";
import { EstreamError } from "../../errors.js";
import { MAX_KEY_FILE } from "../../keys/find.js";
import { lazy } from "../../lazy.js";
import { textToBytes } from "../../text/bytes.js";
import { decodeTextFile } from "../../text/decode.js";
import type { Context } from "../command.js";
import { askSecret } from "./prompt.js";

export const NO_TERMINAL_HINT = "give --passphrase-file FILE, or set ESTREAM_PASSPHRASE";

/** Gets one run's passphrases: from a file or the environment, or else by asking. */
export class Passphrases {
  /** Nobody wants to type a passphrase twice. */
  private readonly typed = new Map<string, Buffer>();

  constructor(
    private readonly context: Context,
    private readonly file: string | undefined,
  ) {
    // It may be read only after the output has been opened.
    const id = file === undefined ? undefined : statIfVisible(file);
    if (id) context.guarded.push({ id, role: "the passphrase file" });
  }

  async forKey(label: string): Promise<Buffer> {
    const passphrase =
      (await this.stored()) ?? this.typed.get(label) ?? (await this.require(label));
    this.typed.set(label, passphrase);
    return passphrase;
  }

  /** Undefined if there is none to be had: the job may do without. */
  async forArchive(): Promise<Buffer | undefined> {
    const passphrase = (await this.stored()) ?? (await this.ask("Passphrase for the archive"));
    return passphrase?.length ? passphrase : undefined;
  }

  /** One that will protect `what`. A typing mistake would lose that, so it is asked for twice. */
  async choose(what: string): Promise<Buffer> {
    let passphrase = await this.stored();
    if (passphrase === undefined) {
      passphrase = await this.require(what);
      if (!passphrase.equals(await this.require(what, "The same again"))) {
        throw new EstreamError("usage", "the two passphrases differ");
      }
    }
    if (passphrase.length === 0) throw new EstreamError("usage", "the passphrase is empty");
    // Node has turned each byte that is not UTF-8 into this one character.
    if (this.file === undefined && passphrase.includes("\ufffd")) {
      throw new EstreamError("usage", "the passphrase is not UTF-8", {
        hint: "give it in --passphrase-file",
      });
    }
    return passphrase;
  }

  /** A file that no key has needed is the archive's, and so asks for the archive to be opened. */
  async meantForArchive(): Promise<Buffer | undefined> {
    return this.file !== undefined && this.typed.size === 0 ? this.stored() : undefined;
  }

  /** The first line of the file, or else the environment's. */
  private readonly stored = lazy(async (): Promise<Buffer | undefined> => {
    if (this.file === undefined) {
      const text = process.env.ESTREAM_PASSPHRASE;
      return text ? Buffer.from(text) : undefined;
    }
    const { bytes } = await readInput(this.file, "the passphrase", MAX_KEY_FILE);
    return textToBytes(decodeTextFile(bytes).split(/[\r\n]/, 1)[0]);
  });

  private ask(prompt: string): Promise<Buffer | undefined> {
    return this.context.reporter.progress.aside(() => askSecret(prompt));
  }

  private async require(what: string, prompt = `Passphrase for ${what}`): Promise<Buffer> {
    const passphrase = await this.ask(prompt);
    if (passphrase) return passphrase;
    throw new EstreamError(
      "bad-key",
      `${what} needs a passphrase, and there is no terminal to ask on`,
      {
        hint: NO_TERMINAL_HINT,
      },
    );
  }
}
