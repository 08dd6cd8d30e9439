// Runs Linux's standard programs, such as flock, sync and cp, to make system calls that Node lacks
// and that our optional native code is not there to make.
import { existsSync } from "node:fs";
import { loadChildProcess } from "../runtime.js";

interface ToolResult {
  status: number | null;
  stderr: string;
}

const found = new Map<string, string | undefined>();

/**
 * Returns the path of a program in /usr/bin or /bin, or undefined if it is in neither or this is
 * not Linux.
 */
export function findSystemTool(name: string): string | undefined {
  if (process.platform !== "linux") return undefined;
  if (!found.has(name)) found.set(name, [`/usr/bin/${name}`, `/bin/${name}`].find(existsSync));
  return found.get(name);
}

/**
 * Runs a program, passing `fds` as its descriptors 3, 4 and so on, and returns its exit status and
 * stderr. Returns undefined if the program is missing or does not start.
 */
export async function runSystemTool(
  name: string,
  args: string[],
  fds: number[],
): Promise<ToolResult | undefined> {
  const program = findSystemTool(name);
  if (program === undefined) return undefined;
  return new Promise((resolve) => {
    const child = loadChildProcess().spawn(program, args, {
      stdio: ["ignore", "ignore", "pipe", ...fds],
      env: { LC_ALL: "C" },
    });
    let stderr = "";
    child.stderr?.on("data", (chunk) => (stderr += String(chunk)));
    child.on("error", () => resolve(undefined));
    child.on("close", (status) => resolve({ status, stderr: stderr.trim() }));
  });
}
