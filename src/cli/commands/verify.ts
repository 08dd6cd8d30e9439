import { checkArchive } from "../../archive/check.js";
import { Cursor } from "../../archive/cursor.js";
import { STDIN } from "../../disk/input.js";
import { archiveLabel, withArchive } from "../../jobs/read-archive.js";
import { Findings } from "../../jobs/verify-summary.js";
import { count } from "../../text/count.js";
import { jsonLine } from "../../text/escape.js";
import { type CommandSpec, type Context, printLine } from "../command.js";
import { Access, type AccessOptions } from "../options/reading-keys.js";
import { ARCHIVE, IDENTITIES, JSON_LINES, SIGNER, SKIP_LOCKED } from "../options/shared.js";

interface Options extends AccessOptions {
  json?: boolean;
}

async function run([path = STDIN]: string[], options: Options, context: Context): Promise<void> {
  const access = await Access.load(options, context);
  const findings = new Findings();
  const proof = await withArchive(path, context, "verifying", async ({ source }) => {
    const cursor = await Cursor.open(source, access.keyring, { signers: access.signers });
    await checkArchive(cursor, {
      onStream: (stream) => {
        context.reporter.working(stream.name);
        findings.add(stream, cursor.scanner.seal.wantsData);
        if (stream.locked && access.keyring.given) access.noteLocked(stream);
      },
    });
    access.requireUnlocked();
    return cursor.proof!;
  });

  const { streams, decrypted, locked, unchecked } = findings;
  const summary = findings.sentences(proof, access.signers.length > 0);
  if (options.json) {
    const counts = { streams, decrypted, locked, unchecked };
    printLine(
      context,
      jsonLine({ ok: true, ...counts, ...proof, signer: proof.signer ?? null, summary }),
    );
  } else if (!context.reporter.quiet) {
    printLine(context, `${archiveLabel(path)}: ok, ${count(streams, "stream")}`);
    for (const sentence of summary) printLine(context, `  ${sentence}`);
  }
}

export const verify: CommandSpec<Options> = {
  name: "verify",
  summary: "check an archive, and say what that proves",
  description:
    "Check all that can be checked. With no key that is structure, checksums and any signature. With a key it is also the content, and that nobody else has changed a sealed archive.",
  arguments: [ARCHIVE],
  options: [...IDENTITIES, SIGNER, SKIP_LOCKED, JSON_LINES],
  examples: [
    ["everything", "estream verify dist.estream -i backup.key"],
    ["who built it, with no decryption key", "estream verify out.estream --signer ci.key.pub"],
  ],
  run,
};
