import { closeSync, openSync, writeSync } from "node:fs";
import { onInterrupt } from "../../disk/cleanup.js";
import { readInput } from "../../disk/input.js";
import { loadTty } from "../../disk/terminal.js";
import { EstreamError } from "../../errors.js";
import { MAX_KEY_FILE } from "../../keys/find.js";
import { textToBytes } from "../../text/bytes.js";
import { decodeTextFile } from "../../text/decode.js";
import { printable } from "../../text/escape.js";
import type { Context } from "../command.js";

const [CTRL_C, CTRL_D, CTRL_U] = ["\x03", "\x04", "\x15"];
const ERASE = ["\x7f", "\b"];

/** The passphrase that needs no prompt: the first line of `file`, or else the environment's. */
export async function storedPassphrase(
  file: string | undefined,
  context: Context,
): Promise<Buffer | undefined> {
  if (file === undefined) {
    const text = process.env.ESTREAM_PASSPHRASE;
    return text ? Buffer.from(text) : undefined;
  }
  const { bytes, stats } = await readInput(file, "the passphrase", MAX_KEY_FILE);
  context.guarded.push({ id: stats, role: "the passphrase file" });
  return textToBytes(decodeTextFile(bytes).split(/[\r\n]/, 1)[0]);
}

function openTerminal(purpose: string): [input: number, output: number] {
  const windows = process.platform === "win32";
  try {
    return [
      openSync(windows ? "\\\\.\\CONIN$" : "/dev/tty", "r+"),
      openSync(windows ? "\\\\.\\CONOUT$" : "/dev/tty", "w"),
    ];
  } catch {
    throw new EstreamError(
      "bad-key",
      `${purpose} needs a passphrase, and there is no terminal to ask on`,
      {
        hint: "give --passphrase-file FILE, or set ESTREAM_PASSPHRASE",
      },
    );
  }
}

function readLine(terminal: NodeJS.ReadableStream): Promise<string> {
  return new Promise((resolve, reject) => {
    let typed: string[] = [];
    const finish = (): void => resolve(typed.join(""));
    terminal.on("error", reject).on("end", finish);
    terminal.setEncoding("utf8").on("data", (text: string) => {
      for (const key of text) {
        if (key === "\r" || key === "\n" || key === CTRL_D) return finish();
        // In raw mode the terminal no longer sends the signal itself.
        if (key === CTRL_C) process.kill(process.pid, "SIGINT");
        else if (key === CTRL_U) typed = [];
        else if (ERASE.includes(key)) typed.pop();
        else typed.push(key);
      }
    });
  });
}

/** Asks on the terminal itself, so that stdin and stdout stay free for data. */
export async function askPassphrase(
  purpose: string,
  prompt = `Passphrase for ${purpose}`,
): Promise<Buffer> {
  const [input, output] = openTerminal(purpose);
  const terminal = new (loadTty().ReadStream)(input).setRawMode(true);
  const restore = (): void => {
    terminal.setRawMode(false).destroy();
    writeSync(output, "\n");
    closeSync(output);
  };
  const cancel = onInterrupt(restore);
  try {
    writeSync(output, `${printable(prompt)}: `);
    return Buffer.from(await readLine(terminal));
  } finally {
    cancel();
    restore();
  }
}
