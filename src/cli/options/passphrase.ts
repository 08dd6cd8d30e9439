import { awaitFirstBytes } from "../../storage/input.js";
import { statIfVisible } from "../../system/paths.js";
import { EstreamError } from "../../errors.js";
import { withoutLineEnd } from "../../keys/spellings.js";
import { lazy } from "../../lazy.js";
import type { Context } from "../command.js";
import { PassphraseFile } from "./passphrase-file.js";
import { askSecret } from "./prompt.js";

export const NO_TERMINAL_HINT = "give --passphrase-file FILE, or set ESTREAM_PASSPHRASE";

/** Node turns each byte that is not UTF-8 into this. */
const REPLACEMENT = "\ufffd";

/** What cannot be seen in a passphrase, and may be why it is wrong. */
export function hiddenFlaw(passphrase: Buffer): string | undefined {
  const text = withoutLineEnd(passphrase.toString());
  const flaws = [
    /^\s/.test(text) && "starts with a space",
    /\s$/.test(text) && "has a space at its end",
    text.includes(REPLACEMENT) && "is not UTF-8",
  ].filter(Boolean);
  return flaws.length > 0 ? `the one given ${flaws.join(" and ")}` : undefined;
}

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
    const passphrase =
      (await this.stored()) ?? (await this.ask("Passphrase for the archive being read"));
    return passphrase?.length ? passphrase : undefined;
  }

  /** One that will protect `what`. A typing mistake would lose that, so it is asked for twice. */
  async choose(what: string): Promise<Buffer> {
    const { reporter } = this.context;
    const file = await this.readFile();
    file?.checkAsNew((message) => reporter.warn(message));
    const passphrase = file?.passphrase ?? this.newFromEnvironment() ?? (await this.askTwice(what));
    if (passphrase.length === 0) throw new EstreamError("usage", "the passphrase is empty");
    if (!file && passphrase.includes(REPLACEMENT)) {
      throw new EstreamError("usage", "the passphrase is not UTF-8", {
        hint: "give it in --passphrase-file",
      });
    }
    return passphrase;
  }

  /** If no key has needed the passphrase file, it was given to open the archive. */
  async meantForArchive(): Promise<Buffer | undefined> {
    return this.file !== undefined && this.typed.size === 0 ? this.stored() : undefined;
  }

  private readonly readFile = lazy(async () =>
    this.file === undefined ? undefined : PassphraseFile.read(this.file),
  );

  /** The first line of the file, or else the environment's. */
  private async stored(): Promise<Buffer | undefined> {
    const text = process.env.ESTREAM_PASSPHRASE;
    return (await this.readFile())?.passphrase ?? (text ? Buffer.from(text) : undefined);
  }

  /** Neither a file nor the prompt can give a line end, so a new passphrase should have none. */
  private newFromEnvironment(): Buffer | undefined {
    const text = process.env.ESTREAM_PASSPHRASE;
    if (!text) return undefined;
    const passphrase = withoutLineEnd(text);
    if (/[\r\n]/.test(passphrase)) {
      this.context.reporter.warn(
        "ESTREAM_PASSPHRASE has several lines and all of them count, so no passphrase file or prompt can stand in for it",
      );
    }
    return Buffer.from(passphrase);
  }

  private async askTwice(what: string): Promise<Buffer> {
    const passphrase = await this.require(what);
    if (passphrase.equals(await this.require(what, "The same again"))) return passphrase;
    throw new EstreamError("usage", "the two passphrases differ");
  }

  /** A program that pipes data to us may have a question of its own, which comes first. */
  private ask(prompt: string): Promise<Buffer | undefined> {
    const { reporter, inputs = [] } = this.context;
    return reporter.progress.aside(() => askSecret(prompt, () => awaitFirstBytes(inputs)));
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
