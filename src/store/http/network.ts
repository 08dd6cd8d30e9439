// What requests to S3 and to web servers share: proxies, the timeout, and the words for a failure.
import type * as http from "node:http";
import type { Socket, TcpNetConnectOpts } from "node:net";
import type * as tls from "node:tls";
import { EstreamError, ioError } from "../../errors.js";
import { lazy, lazyRequire } from "../../runtime.js";
import { printable, quote } from "../../text/messages.js";
import { withoutUrlSecrets } from "../location.js";
import { millisecondsIn, TransientFailure } from "../retry-policy.js";

const DEFAULT_TIMEOUT_SECONDS = 60;
export const MAX_REDIRECTS = 10;

type Protocol = Pick<typeof http, "Agent" | "get">;
const loadTls = lazyRequire<typeof tls>("node:tls");
const loadHttp = lazyRequire<Protocol>("node:http");
const loadHttps = lazyRequire<Protocol>("node:https");

export function protocolOf(url: URL): Protocol {
  return url.protocol === "https:" ? loadHttps() : loadHttp();
}

export function isTransientStatus(status: number): boolean {
  return status === 408 || status === 429 || (status >= 500 && status !== 501);
}

function isCertificateFailure(code: string): boolean {
  return /CERT|SELF_SIGNED|UNABLE_TO_VERIFY/.test(code);
}

/** For how many milliseconds a connection may be silent before it counts as dropped. */
export function networkTimeout(): number {
  return millisecondsIn("ESTREAM_TIMEOUT", DEFAULT_TIMEOUT_SECONDS, 1);
}

function variable(name: string): string {
  return process.env[name.toLowerCase()] || process.env[name] || "";
}

function isExempt({ hostname, port, protocol }: URL): boolean {
  const host = hostname.replace(/^\[|\]$/g, "");
  const names = [host, hostname, `${hostname}:${port || (protocol === "https:" ? 443 : 80)}`];
  const covers = (entry: string): boolean => {
    const domain = entry.replace(/^\*?\./, "");
    return entry === "*" || names.some((name) => name === domain || name.endsWith(`.${domain}`));
  };
  return (
    variable("NO_PROXY")
      .toLowerCase()
      .match(/[^\s,]+/g)
      ?.some(covers) ?? false
  );
}

function proxyFor(url: URL): string {
  const name = url.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY";
  const value = isExempt(url) ? "" : variable(name);
  const proxy = value === "" || value.includes("://") ? value : `http://${value}`;
  if (proxy === "" || (/^https?:/i.test(proxy) && URL.canParse(proxy))) return proxy;
  throw new EstreamError("usage", `${name} must be an http:// or https:// URL`);
}

/**
 * Returns whether this status may come from a proxy that cannot reach the server, and not from the
 * server itself. That is possible only for http, because a proxy cannot answer inside https.
 */
export function mayBeFromProxy(url: URL, status: number): boolean {
  return url.protocol === "http:" && [502, 503, 504].includes(status) && proxyFor(url) !== "";
}

async function tunnellingAgent(proxy: string, options: http.AgentOptions): Promise<http.Agent> {
  const { HttpsProxyAgent } = await import("https-proxy-agent");
  const agent = new HttpsProxyAgent(proxy, options);
  // The agent would otherwise guess from a stack trace whether the endpoint is https, and then fail
  // to find its idle connections.
  agent.isSecureEndpoint = () => true;
  // `connect` is replaced, because the package's own version waits forever for the proxy, does not
  // apply our TLS options to the server behind it, and returns the proxy's refusal as if that
  // server had sent it.
  agent.connect = async (request, target) => {
    const waiting = new AbortController();
    const timer = setTimeout(() => waiting.abort(), networkTimeout()).unref();
    // If the host is an IP address, the agent would check the certificate against the wrong name.
    const checkServerIdentity = (_: string, certificate: tls.PeerCertificate): Error | undefined =>
      loadTls().checkServerIdentity(target.host!, certificate);
    const secure = { ...target, ...options, checkServerIdentity };
    let status = 0;
    const socket = await new HttpsProxyAgent(proxy, { ...options, signal: waiting.signal })
      .on("proxyConnect", (answer: { statusCode: number }) => (status = answer.statusCode))
      .connect(request, secure)
      .finally(() => clearTimeout(timer));
    if (status === 200) return socket;
    const code = isTransientStatus(status) ? "ECONNREFUSED" : undefined;
    throw Object.assign(new Error(`the proxy in HTTPS_PROXY answered ${status}`), { code });
  };
  return agent;
}

async function newAgent(url: URL, proxy: string, ca?: Buffer): Promise<http.Agent> {
  const options = { keepAlive: true, ...(ca && { ca }) };
  if (!proxy) return new (protocolOf(url).Agent)({ ...options, ...directReads() });
  if (url.protocol === "https:") return tunnellingAgent(proxy, options);
  const { HttpProxyAgent } = await import("http-proxy-agent");
  return new HttpProxyAgent(proxy, options);
}

/** Returns a wrapper of `agent` that calls `watch` whenever a request is given its socket. */
export function watching(
  agent: http.Agent,
  watch: (socket: Socket, request: http.ClientRequest) => void,
): http.Agent {
  type Internals = { addRequest(request: http.ClientRequest, options: object): void };
  const addRequest: Internals["addRequest"] = (request, options) => {
    request.once("socket", (socket) => watch(socket, request));
    (agent as unknown as Internals).addRequest(request, options);
  };
  return Object.assign(Object.create(agent) as http.Agent, { addRequest });
}

const ignore = (): void => undefined;

/** Ignores late socket errors. Node removes its own listener once the answer has come, though a write may still fail. */
function withQuietSockets(agent: http.Agent): http.Agent {
  return watching(agent, (socket) => socket.off("error", ignore).on("error", ignore));
}

const agents = new Map<string, Promise<http.Agent>>();

/**
 * Returns the shared HTTP agent for a URL, which connects through a proxy if the environment names
 * one. `ca` holds the certificate authorities to trust in place of Node's own.
 */
export function agentFor(url: URL, ca?: Buffer): Promise<http.Agent> {
  const proxy = proxyFor(url);
  const route = `${url.protocol}${proxy} ${ca?.toString("latin1")}`;
  if (!agents.has(route)) agents.set(route, newAgent(url, proxy, ca).then(withQuietSockets));
  return agents.get(route)!;
}

/** Makes text from a server or a package safe for a message: one short printable line, with no URL's secrets. */
export function foreignText(text: string): string {
  return printable(withoutUrlSecrets(text).trim().split("\n")[0].slice(0, 300));
}

export function dropped(action: string): TransientFailure {
  return new TransientFailure("io", `${action}: the connection was dropped`);
}

export function stalled(action: string): TransientFailure {
  return new TransientFailure(
    "io",
    `${action}: the server was silent for ${networkTimeout() / 1000} s`,
    { hint: "ESTREAM_TIMEOUT sets how many seconds to wait" },
  );
}

/**
 * Explains a request that got no answer, or only part of one. `action` reads like "cannot read x".
 * `caBundle` is the file of authorities that were trusted in place of Node's.
 */
export function networkFailure(action: string, error: unknown, caBundle?: string): EstreamError {
  if (error instanceof EstreamError) return error;
  // An AggregateError means that each of the host's addresses failed. The first error is reported.
  const cause: unknown = error instanceof AggregateError ? error.errors[0] : error;
  const { code = "", name, message = "", hostname = "" } = cause as Record<string, string>;
  // The cause is not kept: it may hold the whole URL, and its EPIPE would be mistaken for a closed stdout.
  const failure = (reason: string, hint?: string, kind = EstreamError): EstreamError =>
    new kind("io", `${action}: ${foreignText(reason)}`, { hint, reason: "unreachable" });
  if (isCertificateFailure(code)) {
    const remedy = caBundle
      ? `name its PEM file in AWS_CA_BUNDLE, as only ${quote(caBundle)} is trusted now`
      : "name its PEM file in NODE_EXTRA_CA_CERTS";
    return failure(
      `the server's certificate is not trusted (${message})`,
      `check its name and dates; for a private authority, ${remedy}`,
    );
  }
  if (code === "EPROTO" || code.startsWith("ERR_SSL"))
    return failure("the TLS handshake failed", "check that the server speaks https on this port");
  const checkAddress = "check the address, and any proxy; for s3://, AWS_ENDPOINT_URL gives it";
  if (code === "ENOTFOUND")
    return failure(`there is no host ${hostname}`, checkAddress, TransientFailure);
  if (code === "ECONNRESET" || code === "EPIPE") return dropped(action);
  if (name === "TimeoutError" && !code) return stalled(action);
  const reason = ioError("", cause).message.slice(": ".length);
  if (!/^E(CONN|HOST|NET|AI_|TIMEDOUT)/.test(code)) return failure(reason);
  return failure(reason, checkAddress, TransientFailure);
}

// By default, Node reads a socket 64 KiB at a time into newly allocated memory, and its HTTP parser
// copies that into more new memory. The page faults and garbage collection then cost more than all
// of our own work, so the sockets read into one large reused buffer.

const READ_SIZE = 1 << 20;

/**
 * Returns the agent options that make all sockets read into one buffer. Sharing it is safe, because
 * the HTTP parser copies the data out at once.
 */
const directReads = lazy((): Pick<TcpNetConnectOpts, "onread"> => {
  const buffer = Buffer.allocUnsafeSlow(READ_SIZE);
  function callback(this: Socket, length: number): boolean {
    this.emit("data", buffer.subarray(0, length));
    return true;
  }
  return { onread: { buffer, callback } };
});
