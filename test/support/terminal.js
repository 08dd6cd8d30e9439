// script(1) gives each command a real terminal.
import assert from "node:assert/strict";

export function onTerminal(box, line, env) {
  const child = box.start('script -qec "$LINE" /dev/null', {
    LINE: `stty cols 100 rows 30; ${line}`,
    SHELL: "/bin/bash",
    TERM: "xterm",
    ...env,
  });
  const session = { screen: "", type: (text) => child.stdin.write(text), ended: child.ended };
  child.stdout.on("data", (chunk) => (session.screen += chunk));
  return session;
}

export async function screenAfter(box, line, status, env) {
  const session = onTerminal(box, line, env);
  assert.equal((await session.ended).status, status, session.screen);
  return session.screen;
}
