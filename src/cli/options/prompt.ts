import { closeSync, openSync, writeSync } from "node:fs";
import { onInterrupt } from "../../disk/cleanup.js";
import { loadTty } from "../../disk/terminal.js";
import { attempt } from "../../keys/found.js";
import { printable } from "../../text/escape.js";

const [CTRL_C, CTRL_D, CTRL_U] = ["\x03", "\x04", "\x15"];
const ERASE = ["\x7f", "\b"];

function openTerminal(): [input: number, output: number] | undefined {
  const windows = process.platform === "win32";
  return attempt(() => [
    openSync(windows ? "\\\\.\\CONIN$" : "/dev/tty", "r+"),
    openSync(windows ? "\\\\.\\CONOUT$" : "/dev/tty", "w"),
  ]);
}

/** In raw mode the terminal no longer sends the signal itself. */
function interrupt(): void {
  // On Windows, kill would end the process before any cleanup.
  if (process.platform === "win32") process.emit("SIGINT", "SIGINT");
  else process.kill(process.pid, "SIGINT");
}

function readLine(terminal: NodeJS.ReadableStream): Promise<string> {
  return new Promise((resolve, reject) => {
    let typed: string[] = [];
    const finish = (): void => resolve(typed.join(""));
    terminal.on("error", reject).on("end", finish);
    terminal.setEncoding("utf8").on("data", (text: string) => {
      for (const key of text) {
        if (key === "\r" || key === "\n" || key === CTRL_D) return finish();
        if (key === CTRL_C) interrupt();
        else if (key === CTRL_U) typed = [];
        else if (ERASE.includes(key)) typed.pop();
        else typed.push(key);
      }
    });
  });
}

/** Asks on the terminal itself, so that stdin and stdout stay free for data. Undefined if there is none. */
export async function askSecret(prompt: string): Promise<Buffer | undefined> {
  const opened = openTerminal();
  if (!opened) return undefined;
  const [input, output] = opened;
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
