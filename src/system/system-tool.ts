// Without the native kernel, Linux's own tools make the system calls that Node lacks.
import { existsSync } from "node:fs";
import { loadChildProcess } from "../runtime.js";

interface ToolResult {
  status: number | null;
  stderr: string;
}

const found = new Map<string, string | undefined>();

export function findSystemTool(name: string): string | undefined {
  if (process.platform !== "linux") return undefined;
  if (!found.has(name)) found.set(name, [`/usr/bin/${name}`, `/bin/${name}`].find(existsSync));
  return found.get(name);
}

/** Runs a tool with `fds` as its descriptors from 3 on. Undefined if there is no such tool. */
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
