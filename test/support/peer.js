import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";

/** Builds the command line around Debian's copy of the Go package. Throws if Go or that is missing. */
export function buildPeer(output) {
  const source = fileURLToPath(new URL("../interop/peer/main.go", import.meta.url));
  const env = { ...process.env, GO111MODULE: "off", GOPATH: "/usr/share/gocode" };
  execFileSync("go", ["build", "-o", output, source], { env });
}
