// node bench/limited-link.js URL BYTES_PER_SECOND, with an IPC channel. Passes connections on to a
// server on loopback, and holds what each one receives to that speed, as S3 does.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";

const { hostname, port } = new URL(process.argv[2]);
const bytesPerMs = Number(process.argv[3]) / 1000;
/** A connection may make up for this much lost time, as timers are late on a busy machine. */
const SLACK_MS = 10;

async function* paced(chunks) {
  let due = 0;
  for await (const chunk of chunks) {
    const now = performance.now();
    due = Math.max(due, now - SLACK_MS) + chunk.length / bytesPerMs;
    if (due > now) await sleep(due - now);
    yield chunk;
  }
}

const link = createServer({ noDelay: true }, (client) => {
  const server = connect({ host: hostname, port, noDelay: true });
  Promise.race([pipeline(client, server), pipeline(server, paced, client)])
    .catch(() => {})
    .finally(() => [client, server].forEach((socket) => socket.destroy()));
});
await once(link.listen(0, "127.0.0.1"), "listening");
process.on("disconnect", () => process.exit()).send(`http://127.0.0.1:${link.address().port}`);
