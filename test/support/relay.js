// Servers on loopback for the tests of remote archives.
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { pipeline } from "node:stream/promises";

/**
 * Variables that keep an S3 client to `endpoint`, whatever this machine's own settings are,
 * and that have estream give up on a server after a second.
 */
export function s3Environment(endpoint) {
  const inherited = Object.keys(process.env).filter((name) => /^AWS_(?!SDK)|_proxy$/i.test(name));
  return {
    ...Object.fromEntries(inherited.map((name) => [name, ""])),
    AWS_ENDPOINT_URL: endpoint,
    AWS_ACCESS_KEY_ID: "testaccess",
    AWS_SECRET_ACCESS_KEY: "testsecret",
    AWS_EC2_METADATA_DISABLED: "true",
    ESTREAM_RETRY_TIME: "1",
    AWS_CONFIG_FILE: "/dev/null",
    AWS_SHARED_CREDENTIALS_FILE: "/dev/null",
  };
}

/** Serves until the test `t` ends. With `tls`, which holds a key and a cert, it speaks https. */
export async function serve(t, handle, tls) {
  const server = tls ? https.createServer(tls, handle) : http.createServer(handle);
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return { server, url: `${tls ? "https" : "http"}://127.0.0.1:${server.address().port}` };
}

/** Runs a line in a sandbox without blocking, as a server in this process has to answer it. */
export async function runAsync(box, line, env) {
  const child = box.start(`bash --norc -o pipefail -ec "$TEST_LINE"`, { ...env, TEST_LINE: line });
  child.stdin.end();
  const [chunks, ended] = await Promise.all([child.stdout.toArray(), child.ended]);
  return { ...ended, stdout: Buffer.concat(chunks).toString() };
}

/**
 * Passes requests on to `target`, and records each in `requests`: its method, url and headers, the
 * status of the answer, and the bytes `sent` and `received` by the client.
 *
 * `hook(request, number)` is awaited before each request is passed on. It may change the request's
 * headers, though S3 will refuse a change to one that is signed, and may return any of these:
 *   answer: { status, headers, body }   answer in the server's place, perhaps after `request.body()`
 *   answerEarly: as for answer          answer before reading the body, and close the connection
 *   drop: true                          close the connection without passing the request on
 *   cutAfter, stallAfter: bytes         close the connection, or fall silent, within the answer's body
 *   loseAnswer: true                    pass the request on, and close the connection when it is answered
 *   replaceAnswer: as for answer        pass the request on, and give this in place of the server's answer
 *   ignoreRange: true                   remove the Range header
 *   editHeaders(headers)                change the answer's headers
 */
export async function relay(t, target, hook) {
  const { hostname, port } = new URL(target);
  const agent = new http.Agent({ keepAlive: true });
  t.after(() => agent.destroy());
  const total = (field) => state.requests.reduce((sum, request) => sum + request[field], 0);
  const state = {
    hook,
    requests: [],
    /** The bytes of all bodies, in both directions. */
    bytes: () => total("sent") + total("received"),
    reset: () => void (state.requests = []),
  };

  async function pass(incoming, outgoing) {
    const { method, url, headers } = incoming;
    const request = { method, url, headers, sent: 0, received: 0 };
    request.body = async () => Buffer.concat(await incoming.toArray());
    const number = state.requests.push(request);
    const plan = (await state.hook?.(request, number)) || {};
    const reply = (answer) => {
      request.status = answer.status;
      outgoing.writeHead(answer.status, answer.headers).end(answer.body);
    };
    if (plan.drop) return outgoing.destroy();
    if (plan.answerEarly) {
      const { status, body } = plan.answerEarly;
      const head = `HTTP/1.1 ${status} Early\r\nContent-Length: ${body.length}\r\n\r\n`;
      return incoming.socket.write(head + body, () => incoming.socket.destroy());
    }
    if (plan.answer) {
      if (!incoming.readableEnded) await once(incoming.resume(), "end");
      return reply(plan.answer);
    }
    if (plan.ignoreRange) delete headers.range;
    const onward = http.request({ hostname, port, method, path: url, headers, agent });
    outgoing.on("close", () => outgoing.writableFinished || onward.destroy());
    onward.on("error", () => outgoing.destroy());
    incoming.on("data", (chunk) => (request.sent += chunk.length)).pipe(onward);
    const [answer] = await once(onward, "response");
    request.status = answer.statusCode;
    if (plan.loseAnswer) return outgoing.destroy();
    if (plan.replaceAnswer) {
      await once(answer.resume(), "end");
      return reply(plan.replaceAnswer);
    }
    plan.editHeaders?.(answer.headers);
    outgoing.writeHead(answer.statusCode, answer.headers).flushHeaders();
    const limit = plan.cutAfter ?? plan.stallAfter ?? Infinity;
    async function* limited(chunks) {
      for await (const chunk of chunks) {
        const part = chunk.subarray(0, Math.min(chunk.length, limit - request.received));
        request.received += part.length;
        yield part;
        if (part.length === chunk.length) continue;
        if (plan.cutAfter !== undefined) outgoing.socket.end();
        return void (await once(outgoing, "close"));
      }
    }
    await pipeline(answer, limited, outgoing);
  }

  const { url, server } = await serve(t, (incoming, outgoing) =>
    pass(incoming, outgoing).catch(() => outgoing.destroy()),
  );
  /** Drops every connection, and refuses new ones until `comeBack`. */
  const goDown = () => server.close().closeAllConnections();
  const comeBack = () => server.listen(new URL(url).port, "127.0.0.1");
  return Object.assign(state, { url, server, env: s3Environment(url), goDown, comeBack });
}
