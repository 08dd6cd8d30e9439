// The `keygen` command, which writes a new key pair or prints the public half of an existing key.
import { lstatSync, unlinkSync, writeFileSync } from "node:fs";
import { EstreamError } from "../../errors.js";
import {
  generateKey,
  KEY_TYPES,
  type KeyType,
  privateKeyFile,
  publicKeyFile,
} from "../../keys/generate.js";
import { fingerprint } from "../../keys/key.js";
import { derivePublic } from "../../keys/kinds/key-pairs.js";
import { AtomicFile } from "../../store/file/atomic-file.js";
import { LostAttributes } from "../../system/attributes.js";
import { checkNewName, fsPath, onPath, statIfVisible } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { type CommandSpec, type Context, printLine } from "../command.js";
import { KeyFiles } from "../keys/key-files.js";
import { Passphrases } from "../keys/passphrase.js";
import { PASSPHRASE_FILE, wholeNumber } from "../options.js";

interface Options {
  output?: string;
  type?: KeyType;
  bits?: number;
  encrypt?: boolean;
  public?: string;
  passphraseFile?: string;
}

async function printPublicHalves(path: string, options: Options, context: Context): Promise<void> {
  const { reporter } = context;
  for (const found of await new KeyFiles(context, options.passphraseFile).load([path], "encrypt")) {
    const key = await derivePublic(found);
    printLine(context, (await publicKeyFile(key)).trimEnd());
    if (reporter.onTerminal || reporter.verbose) reporter.note(`fingerprint ${fingerprint(key)}`);
  }
}

function refuseExisting(path: string): void {
  if (!onPath("write", path, (file) => lstatSync(file, { throwIfNoEntry: false }))) return;
  throw new EstreamError("exists", `${quote(path)} already exists`, {
    hint: "keygen never overwrites a key; choose another name",
  });
}

async function writeNew(
  path: string,
  text: string,
  attributes: LostAttributes,
  mode?: number,
): Promise<void> {
  const file = new AtomicFile(path, attributes, mode);
  try {
    onPath("write", path, () => writeFileSync(file.fd, text));
    await file.commit({ exclusive: true });
  } finally {
    file.discard();
  }
}

async function writePair(
  path: string,
  secret: string,
  shared: string,
  { reporter }: Context,
): Promise<void> {
  const attributes = new LostAttributes();
  await writeNew(path, secret, attributes, 0o600);
  await writeNew(`${path}.pub`, shared, attributes).catch((error) => {
    unlinkSync(fsPath(path));
    throw error;
  });
  if (attributes.warning) reporter.warn(attributes.warning);
  if (process.platform !== "win32" && Number(statIfVisible(path)?.mode ?? 0) & 0o077) {
    reporter.warn(
      `other users may be able to read the private key ${quote(path)}, as this file system cannot make it private; keep it elsewhere, or use --encrypt`,
    );
  }
}

async function run(_: string[], options: Options, context: Context): Promise<void> {
  if (options.public !== undefined) return printPublicHalves(options.public, options, context);
  const { output: path, type = "rsa", bits } = options;
  if (!path) {
    throw new EstreamError("usage", "keygen needs a name for the key", {
      hint: "estream keygen -o KEY",
    });
  }
  if (type !== "rsa" && bits !== undefined)
    throw new EstreamError("usage", "--bits is for RSA keys only");
  if (options.passphraseFile !== undefined && !options.encrypt) {
    throw new EstreamError("usage", "a passphrase was given, but not --encrypt");
  }
  const publicPath = `${path}.pub`;
  if (path !== "-") {
    onPath("write", path, () => checkNewName(path));
    [path, publicPath].forEach(refuseExisting);
  }
  const passphrase = options.encrypt
    ? await new Passphrases(context, options.passphraseFile).choose("the new key")
    : undefined;
  const key = await generateKey(type, bits);
  const secret = await privateKeyFile(key, passphrase);
  if (path === "-") return printLine(context, secret.trimEnd());

  const shared = await derivePublic(key);
  await writePair(path, secret, await publicKeyFile(shared), context);
  const { reporter } = context;
  if (reporter.onTerminal || reporter.verbose) {
    reporter.note(`wrote ${quote(path)} (keep it secret) and ${quote(publicPath)} (hand it out)`);
    reporter.note(`fingerprint ${fingerprint(shared)}`);
  }
}

export const keygenCommand: CommandSpec<Options> = {
  name: "keygen",
  summary: "make a key pair",
  description:
    "Write a private key to KEY and its public half to KEY.pub. RSA keys encrypt and sign, and MinIO's tools take both files. x25519 and pq (post-quantum) keys are age's, and only encrypt. Ed25519 keys are for signing.",
  arguments: [],
  options: [
    { flags: "-o, --output <file>", help: "the private key's name; never overwritten" },
    { flags: "--type <type>", help: "the kind of key; default rsa", choices: KEY_TYPES },
    { flags: "--bits <n>", help: "the size of an RSA key; default 3072", parse: wholeNumber },
    { flags: "--encrypt", help: "protect the private key with a passphrase" },
    PASSPHRASE_FILE,
    {
      flags: "-y, --public <file>",
      help: "print the public half of a key, and with -v its fingerprint",
      conflicts: ["output", "type", "bits", "encrypt"],
    },
  ],
  examples: [
    ["a key to encrypt for", "estream keygen -o backup.key"],
    ["a post-quantum one", "estream keygen --type pq -o backup.key"],
    ["a signing key", "estream keygen --type ed25519 -o ci.key"],
    ["an SSH key's public half, as MinIO's tools want it", "estream keygen -y ~/.ssh/id_rsa"],
  ],
  run,
};
