import type { IncomingMessage } from "node:http";
import type * as querystring from "node:querystring";
import { EstreamError } from "../../errors.js";
import { lazyRequire } from "../../runtime.js";
import { quote } from "../../text/messages.js";
import { isHttp, locationName } from "../location.js";
import { TransientFailure } from "../patience.js";
import { cannotReplaceInPlace, type Store } from "../store.js";
import type { Resource } from "./download.js";
import {
  agentFor,
  isTransientStatus,
  networkFailure,
  networkTimeout,
  protocolOf,
  stalled,
} from "./network.js";
import { openRemote } from "./remote-archive.js";

const MAX_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];
/** Servers that have no suffix ranges refuse them in any of these ways. */
const RANGE_REFUSALS = [400, 416, 501];
const loadQuerystring = lazyRequire<typeof querystring>("node:querystring");

// The server's own words are not shown, as they may repeat the URL's query.
const EXPLANATIONS: Record<number, [reason: string, hint: string]> = {
  401: ["the server wants a valid login", "give it as https://USER:PASSWORD@HOST/PATH"],
  403: ["access is denied", "if the URL is signed, check that it is whole and has not expired"],
  404: ["there is no such file", "check the URL"],
  407: ["the proxy wants a valid login", "give it as HTTP_PROXY=http://USER:PASSWORD@HOST:PORT"],
};

/** A file behind an http: or https: URL. */
class WebResource implements Resource {
  readonly action: string;
  readonly retries = false;
  /** Where the redirects last led. Later requests go straight there. */
  private found: URL;

  constructor(private readonly url: URL) {
    this.action = `cannot read ${quote(locationName(url))}`;
    this.found = url;
  }

  async get(range: string | undefined, signal: AbortSignal): Promise<IncomingMessage | undefined> {
    const from = this.found;
    const response = await this.follow(from, range, signal).catch((error) => {
      throw networkFailure(this.action, error);
    });
    const status = response.statusCode!;
    if (status === 200 || status === 206) return response;
    response.destroy();
    if (range && RANGE_REFUSALS.includes(status)) return undefined;
    // A redirect often leads to a signed URL that soon expires.
    this.found = this.url;
    if (from !== this.url) return this.get(range, signal);
    const [reason, hint] = EXPLANATIONS[status] ?? ["the server refused"];
    const Failure = isTransientStatus(status) ? TransientFailure : EstreamError;
    throw new Failure("io", `${this.action}: ${reason} (HTTP ${status})`, { hint });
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
      if (!isHttp(next)) throw new Error("it redirects to something that is no http(s) URL");
      if (url.protocol === "https:" && next.protocol === "http:")
        throw new Error("it redirects from https to http, which is not safe to follow");
      url = next;
    }
    throw new Error(`it redirects more than ${MAX_REDIRECTS} times`);
  }

  /** The login in our URL goes to its own host alone. */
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
    if (isHttp(url)) return openRemote(new WebResource(url), job);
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
