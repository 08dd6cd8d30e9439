import { closeSync, openSync, writeSync } from "node:fs";
import type { ReadStream } from "node:tty";
import { attempt } from "../../errors.js";
import { type GivenPassphrase, UNEDITED } from "../../keys/kinds/passphrase.js";
import { onInterrupt } from "../../system/cleanup.js";
import { loadTty } from "../../system/terminal.js";
import { printable } from "../../text/messages.js";

const LINE_ENDS = ["\r", "\n", "\x04"];
/** Ctrl-C and Ctrl-Z. */
const SIGNAL_KEYS: Partial<Record<string, NodeJS.Signals>> = {
  "\x03": "SIGINT",
  "\x1a": "SIGTSTP",
};

function openTerminal(): [input: number, output: number] | undefined {
  const windows = process.platform === "win32";
  return attempt(() => [
    openSync(windows ? "\\\\.\\CONIN$" : "/dev/tty", "r+"),
    openSync(windows ? "\\\\.\\CONOUT$" : "/dev/tty", "w"),
  ]);
}

/** In raw mode the terminal no longer sends signals, so we send them as it would: to the whole job. */
function sendSignal(terminal: ReadStream, signal: NodeJS.Signals): void {
  if (process.platform === "win32") {
    // On Windows, kill would end the process before any cleanup.
    if (signal === "SIGINT") process.emit(signal, signal);
    return;
  }
  terminal.setRawMode(false);
  process.kill(0, signal);
  if (signal === "SIGTSTP") terminal.setRawMode(true);
}

async function readLine(terminal: ReadStream, showPrompt: () => void): Promise<Buffer> {
  let keystrokes = "";
  let lineStart = 0;
  // After Ctrl-Z and fg, the passphrase is typed again from its start.
  const restart = (): void => {
    lineStart = keystrokes.length;
    terminal.setRawMode(false).setRawMode(true);
    showPrompt();
  };
  terminal.setRawMode(true);
  showPrompt();
  process.on("SIGCONT", restart);
  await new Promise<void>((resolve, reject) => {
    terminal.on("error", reject).on("end", resolve);
    terminal.setEncoding("utf8").on("data", (text: string) => {
      for (const key of text) {
        if (LINE_ENDS.includes(key)) return resolve(void terminal.pause());
        keystrokes += key;
        const signal = SIGNAL_KEYS[key];
        if (signal) sendSignal(terminal, signal);
      }
    });
  }).finally(() => process.off("SIGCONT", restart));
  return typedLine(keystrokes, lineStart);
}

/**
 * Asks on the terminal itself, so that stdin and stdout stay free for data. Undefined if there is
 * none. The terminal is left alone until `awaitTurn` has resolved.
 */
export async function askSecret(
  prompt: string,
  awaitTurn: () => Promise<void>,
): Promise<Buffer | undefined> {
  const opened = openTerminal();
  if (!opened) return undefined;
  const [input, output] = opened;
  await awaitTurn();
  const terminal = new (loadTty().ReadStream)(input);
  const restore = (): void => {
    terminal.setRawMode(false).destroy();
    writeSync(output, "\n");
    closeSync(output);
  };
  const cancel = onInterrupt(restore);
  try {
    const showPrompt = (): void => void writeSync(output, `${printable(prompt)}: `);
    return await readLine(terminal, showPrompt);
  } finally {
    cancel();
    restore();
  }
}

// Turns the keystrokes at a prompt into the line that was meant.

const [ESCAPE, CTRL_U, CTRL_W] = ["\x1b", "\x15", "\x17"];
const ERASE = ["\x7f", "\b"];
const ERASE_WORD = [CTRL_W, `${ESCAPE}\x7f`];

/** One key: a character, or the sequence of an arrow, a function key, a paste marker or Alt. */
const KEY = new RegExp(`${ESCAPE}(?:\\[\\[?[0-?]*[ -/]*[@-~]|O[A-Z]|[bf\x7f])|.`, "gsu");

function erase(line: string, key: string): string | undefined {
  if (key === CTRL_U) return "";
  return ERASE.includes(key) ? line.replace(/.$/su, "") : undefined;
}

function edit(line: string, key: string): string {
  if (ERASE_WORD.includes(key)) return line.replace(/\S*\s*$/, "");
  const isText = key === "\t" || !/\p{Control}/u.test(key);
  return erase(line, key) ?? (isText ? line + key : line);
}

/** The keystrokes before `lineStart` were given up when the prompt was shown again. */
function typedLine(keystrokes: string, lineStart: number): Buffer & GivenPassphrase {
  const line = (keystrokes.slice(lineStart).match(KEY) ?? []).reduce(edit, "");
  const unedited = [...keystrokes].reduce((text, key) => erase(text, key) ?? text + key, "");
  return Object.assign(Buffer.from(line), { [UNEDITED]: Buffer.from(unedited) });
}
