// The store for http: and https: URLs, which can only be read. It follows redirects, sends the login
// that a URL holds, and explains the statuses with which a server refuses.
import type { IncomingMessage } from "node:http";
import type * as querystring from "node:querystring";
import { type ErrorReason, EstreamError } from "../../errors.js";
import { lazyRequire } from "../../runtime.js";
import { quote } from "../../text/messages.js";
import { isHttp, locationName } from "../location.js";
import { type RetryPolicy, TransientFailure } from "../retry-policy.js";
import { cannotReplaceInPlace, type Store } from "../store.js";
import type { Resource } from "./download.js";
import {
  agentFor,
  isTransientStatus,
  MAX_REDIRECTS,
  mayBeFromProxy,
  networkFailure,
  networkTimeout,
  protocolOf,
  stalled,
} from "./network.js";
import { openRemote } from "./remote-archive.js";

const REDIRECTS = [301, 302, 303, 307, 308];
/**
 * A server that does not support ranges counted from the end refuses them with one of these
 * statuses.
 */
const RANGE_REFUSALS = [400, 416, 501];
const loadQuerystring = lazyRequire<typeof querystring>("node:querystring");

// These are our own explanations of HTTP statuses. The server's text is not shown, because it may
// repeat the URL's query. The hints show no example URL, because its login would be mistaken for a
// secret and removed from the message.
const EXPLANATIONS: Record<number, [words: string, reason: ErrorReason, hint: string]> = {
  401: ["the server wants a valid login", "denied", "put USER:PASSWORD@ before the URL's host"],
  403: [
    "access is denied",
    "denied",
    "if the URL is signed, check that it is whole and has not expired",
  ],
  404: ["there is no such file", "not-found", "check the URL"],
  407: [
    "the proxy wants a valid login",
    "denied",
    "put USER:PASSWORD@ before the host in HTTP_PROXY",
  ],
  410: ["the file is gone", "not-found", "check the URL"],
};

/**
 * Returns whether a response's body says that the signed URL has expired. Google reports that with
 * the status 400, where others use 403.
 */
async function saysExpired(response: IncomingMessage, signal: AbortSignal): Promise<boolean> {
  const giveUp = (): void => void response.destroy();
  signal.addEventListener("abort", giveUp, { once: true });
  const start = await response
    .on("timeout", giveUp)
    .take(4)
    .toArray()
    .catch(() => []);
  return start.join("").includes("<Code>ExpiredToken</Code>");
}

/** A file behind an http: or https: URL. */
class WebResource implements Resource {
  readonly action: string;
  readonly server: string;
  readonly mayExpire: boolean;
  /** Where the redirects last led. Later requests go straight there. */
  private found: URL;

  constructor(
    private readonly url: URL,
    private readonly retryPolicy: RetryPolicy,
  ) {
    this.server = url.origin;
    this.action = `cannot read ${quote(locationName(url))}`;
    this.found = url;
    this.mayExpire = url.search !== "";
  }

  async get(range: string | undefined, signal: AbortSignal): Promise<IncomingMessage | undefined> {
    const from = this.found;
    const response = await this.follow(from, range, signal).catch((error) => {
      if (!signal.aborted) this.found = this.url;
      throw networkFailure(this.action, error);
    });
    const status = response.statusCode!;
    if (!mayBeFromProxy(this.found, status)) this.retryPolicy.noteAnswer(this.server);
    if (status === 200 || status === 206) return response;
    const hasExpired = status === 400 && (await saysExpired(response, signal));
    response.destroy();
    if (range && RANGE_REFUSALS.includes(status) && !hasExpired) return undefined;
    // A redirect often leads to a signed URL that soon expires. So after a refusal we start again
    // from the user's URL. A mirror that is only busy is kept, as another mirror would have another ETag.
    if (from === this.url || !isTransientStatus(status)) this.found = this.url;
    const [words, reason, hint] = EXPLANATIONS[hasExpired ? 403 : status] ?? ["the server refused"];
    const message = `${this.action}: ${words} (HTTP ${status})`;
    const retryAfter = response.headers["retry-after"];
    if (isTransientStatus(status))
      throw Object.assign(new TransientFailure("io", message), { retryAfter });
    if (from !== this.url) return this.get(range, signal);
    throw new EstreamError("io", message, { reason, hint });
  }

  private async follow(
    url: URL,
    range: string | undefined,
    signal: AbortSignal,
  ): Promise<IncomingMessage> {
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const response = await this.request(url, range, signal);
      const { location } = response.headers;
      if (location === undefined || !REDIRECTS.includes(response.statusCode!)) {
        this.found = url;
        return response;
      }
      response.destroy();
      const next = URL.canParse(location, url.href) && new URL(location, url);
      if (!isHttp(next)) throw new Error("it redirects to something that is not an http(s) URL");
      if (url.protocol === "https:" && next.protocol === "http:")
        throw new Error("it redirects from https to http, which is not safe to follow");
      url = next;
    }
    throw new Error(`it redirects more than ${MAX_REDIRECTS} times`);
  }

  /**
   * Returns the user name and password to send to `url`. The login in the URL that the user gave is left
   * out after a redirect to another host.
   */
  private loginFor(url: URL): string | undefined {
    const { username, password } = url.host === this.url.host ? this.url : url;
    if (!username && !password) return undefined;
    return loadQuerystring().unescape(`${username}:${password}`);
  }

  private async request(
    url: URL,
    range: string | undefined,
    signal: AbortSignal,
  ): Promise<IncomingMessage> {
    const timeout = networkTimeout();
    const agent = await agentFor(url);
    const headers = {
      "user-agent": "estream",
      "accept-encoding": "identity",
      ...(range && { range }),
    };
    const options = { agent, headers, auth: this.loginFor(url), timeout };
    signal.throwIfAborted();
    const request = protocolOf(url).get(url.origin + url.pathname + url.search, options);
    let giveUp!: () => void;
    let timer: NodeJS.Timeout | undefined;
    return new Promise<IncomingMessage>((resolve, reject) => {
      giveUp = () => {
        reject(stalled(this.action));
        request.destroy();
      };
      timer = setTimeout(giveUp, timeout);
      signal.addEventListener("abort", giveUp);
      request.on("response", resolve).on("error", reject);
    }).finally(() => {
      clearTimeout(timer);
      signal.removeEventListener("abort", giveUp);
    });
  }
}

export const webStore: Store<URL> = {
  open(url, job) {
    if (isHttp(url)) return openRemote(new WebResource(url, job.retryPolicy), job);
    throw new EstreamError("usage", "the URL of an archive must start with s3:, https: or http:", {
      hint: "give a file by its path",
    });
  },
  create(url) {
    const message = `cannot write ${quote(locationName(url))}: the only URLs that can be written are s3://`;
    throw new EstreamError("usage", message);
  },
  openToReplace: cannotReplaceInPlace,
};
