// Prompts for a passphrase on the terminal, without echoing what is typed.
import { closeSync, openSync, writeSync } from "node:fs";
import type { ReadStream } from "node:tty";
import { attempt } from "../../errors.js";
import { type GivenPassphrase, UNEDITED } from "../../keys/kinds/passphrase.js";
import { onInterrupt } from "../../system/cleanup.js";
import { loadTty } from "../../system/terminal.js";
import { printable } from "../../text/messages.js";

const LINE_ENDS = ["\r", "\n", "\x04"];
/** The signals that Ctrl-C and Ctrl-Z stand for. */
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

/**
 * Sends the signal for Ctrl-C or Ctrl-Z. A terminal in raw mode does not do that itself, so we send
 * it as the terminal would, to our whole process group.
 */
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
  // When the process resumes after Ctrl-Z, we show the prompt again and discard what had been
  // typed.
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
 * Prompts on the terminal device itself, so that stdin and stdout stay free for data, and returns
 * the typed line. Returns undefined if there is no terminal. It does not show the prompt or change
 * the terminal's mode until `awaitTurn` has resolved.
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

// The code below applies editing keys, such as Backspace and Ctrl-U, to the raw keystrokes, because
// a terminal in raw mode does no line editing.

const [ESCAPE, CTRL_U, CTRL_W] = ["\x1b", "\x15", "\x17"];
const ERASE = ["\x7f", "\b"];
const ERASE_WORD = [CTRL_W, `${ESCAPE}\x7f`];

/**
 * Matches one keystroke. That is a single character, or the escape sequence of an arrow key, a
 * function key, a paste marker or an Alt combination.
 */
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

/**
 * Returns the line that the keystrokes from `lineStart` on produce; earlier keystrokes were typed
 * before the prompt was restarted. The result also carries, under `UNEDITED`, the line as earlier
 * releases would have read it.
 */
function typedLine(keystrokes: string, lineStart: number): Buffer & GivenPassphrase {
  const line = (keystrokes.slice(lineStart).match(KEY) ?? []).reduce(edit, "");
  const unedited = [...keystrokes].reduce((text, key) => erase(text, key) ?? text + key, "");
  return Object.assign(Buffer.from(line), { [UNEDITED]: Buffer.from(unedited) });
}
