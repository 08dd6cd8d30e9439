// Sends commands to S3. It sets up the SDK's client on first use, and tells the retry policy what each
// failure calls for: a pause, another region or server, a new signature, or fresh credentials.
import { readFileSync } from "node:fs";
import { Readable } from "node:stream";
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { ioError, reword } from "../../errors.js";
import { onPath } from "../../system/paths.js";
import {
  agentFor,
  MAX_REDIRECTS,
  mayBeFromProxy,
  networkTimeout,
  watching,
} from "../http/network.js";
import { CorrectedFailure, TransientFailure } from "../retry-policy.js";
import type { JobContext } from "../store.js";
import { LoadFailure } from "./credentials.js";
import {
  leavesDoubt,
  mayHaveExpired,
  needsNewSignature,
  regionNamedBy,
  s3Failure,
  type SdkError,
} from "./errors.js";
import { type Destination, isRedirectStatus, moveRequest, redirected } from "./redirect.js";
import type * as Sdk from "./sdk.js";
import { loadSettings } from "./settings.js";

/**
 * The name of a command that sdk.ts exports, without the suffix "Command", such as "HeadObject".
 */
type CommandName = keyof typeof Sdk extends infer Export
  ? Export extends `${infer Name}Command`
    ? Name
    : never
  : never;
type Command<Name extends CommandName> = InstanceType<(typeof Sdk)[`${Name}Command`]>;
export type InputOf<Name extends CommandName> = Command<Name>["input"];
export type OutputOf<Name extends CommandName> = Awaited<
  ReturnType<ReturnType<Command<Name>["resolveMiddleware"]>>
>["output"];

export interface Sending {
  /** The start of any error message about the request, such as `cannot write "s3://bucket/key"`. */
  action: string;
  job: JobContext;
  /** The request runs its course even if the job stops. Only `RetryPolicy.end` cuts it short. */
  outlivesJob?: boolean;
  /**
   * Whether the object should exist, so that a 404 for HEAD is retried. An answer to HEAD has no
   * body that would show whether the 404 came from S3 or from a gateway.
   */
  expectsObject?: boolean;
  /** The body of an UploadPart, in blocks. The input then has `ContentLength` in place of `Body`. */
  body?: Buffer[];
  /** A signal that cancels the request. */
  signal?: AbortSignal;
  /** Called after each attempt that fails. `leavesDoubt` means that the server may still carry that attempt out. */
  onFailure?: (leavesDoubt: boolean) => void;
  /** Runs before each attempt but the first, and throws to prevent it. */
  beforeRetry?: () => Promise<void> | void;
}

interface Connection {
  sdk: typeof Sdk;
  endpoint: string | undefined;
  clientIn: (region?: string) => Sdk.S3Client;
  caBundle: string | undefined;
  /** The server has refused these credentials, so the next request must load them again. */
  isStale?: boolean;
}

/** The SDK passes these from a call to its request handler. */
interface HandlerOptions {
  abortSignal?: AbortSignal;
  /**
   * Is called when the request has a connection. Until then, nothing can have reached the server.
   */
  onConnect?: () => void;
  /**
   * The request's body, which our handler streams itself. If the SDK were given a stream, it would
   * print a warning at each failure.
   */
  body?: Buffer[];
}

/**
 * Converts header values between encodings. That is needed because Node sends and receives headers
 * as Latin-1, while the SDK signs their text as UTF-8.
 */
function recode(headers: Record<string, string>, from: BufferEncoding, to: BufferEncoding): void {
  for (const [name, value] of Object.entries(headers))
    headers[name] = Buffer.from(value, from).toString(to);
}

/**
 * Removes the ETag from an answer to PUT that has a body. S3 confirms a PUT with an ETag and no
 * body, so an answer with a body is some web page, whose ETag does not confirm the write.
 */
async function dropEtagOfPage(response: {
  headers: Record<string, string>;
  body?: Readable;
}): Promise<void> {
  const chunks = (await response.body!.toArray()) as Buffer[];
  response.body = Readable.from(chunks, { objectMode: false });
  if (chunks.length > 0) delete response.headers.etag;
}

/**
 * Returns a request handler that picks an HTTP agent for each request, because the SDK does not
 * support proxies by itself.
 */
function requestHandler(sdk: typeof Sdk, ca?: Buffer): Pick<Sdk.NodeHttpHandler, "handle"> {
  const timeout = networkTimeout();
  return {
    async handle(request, options: HandlerOptions = {}) {
      const { protocol, hostname, port } = request;
      const { onConnect = () => undefined } = options;
      const url = new URL(`${protocol}//${hostname}:${port ?? ""}`);
      const agent = watching(await agentFor(url, ca), (socket, sent) => {
        if ((socket as { secureConnecting?: boolean }).secureConnecting)
          socket.once("secureConnect", onConnect);
        else if (socket.connecting) socket.once("connect", onConnect);
        else onConnect();
        // A server that answers early may never read the rest of the request's body, so the socket
        // is then closed.
        sent.once("response", (answer) =>
          answer.once("end", () => sent.writableFinished || socket.destroy()),
        );
      });
      const handler = new sdk.NodeHttpHandler({
        httpAgent: agent,
        httpsAgent: agent,
        connectionTimeout: timeout,
        socketTimeout: timeout,
      });
      // The request is ours to change, as the SDK signs a new copy for each attempt.
      if (options.body) request.body = Readable.from(options.body);
      recode(request.headers, "utf8", "latin1");
      const result = await handler.handle(request, options);
      recode(result.response.headers, "latin1", "utf8");
      const isFromProxy = mayBeFromProxy(url, result.response.statusCode);
      Object.assign(result.response, { isFromProxy });
      if (request.method === "PUT") await dropEtagOfPage(result.response);
      return result;
    },
  };
}

function newClient(sdk: typeof Sdk, config: S3ClientConfig, ca?: Buffer): Sdk.S3Client {
  const client = new sdk.S3Client({
    ...config,
    maxAttempts: 1,
    // Servers other than AWS refuse or misread the checksums that the SDK would add.
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
    // Waiting for "100 Continue" costs a round trip for each part, and seconds behind some proxies.
    expectContinueHeader: false,
    requestHandler: requestHandler(sdk, ca),
  });
  // Parts are sent without a SHA-256 of their body. The signature already covers the part's MD5, so
  // computing another hash on both sides would only cost time.
  client.middlewareStack.add(
    (next, context) => (call) => {
      const { headers } = call.request as { headers: Record<string, string> };
      if (context.commandName === "UploadPartCommand")
        headers["x-amz-content-sha256"] = "UNSIGNED-PAYLOAD";
      return next(call);
    },
    { step: "build" },
  );
  return client;
}

async function connect(): Promise<Connection> {
  const sdk = await import("./sdk.js");
  const { config, caBundle } = await loadSettings(sdk);
  const ca = caBundle ? onPath("read", caBundle, (path) => readFileSync(path)) : undefined;
  const usual = newClient(sdk, config, ca);
  const { credentials } = usual.config;
  const others = Object.create(null) as Record<string, Sdk.S3Client>;
  const clientIn = (region?: string): Sdk.S3Client =>
    region ? (others[region] ??= newClient(sdk, { ...config, credentials, region }, ca)) : usual;
  return { sdk, endpoint: config.endpoint as string | undefined, clientIn, caBundle };
}

let shared: { environment: string; connection: Promise<Connection> } | undefined;

/** Jobs share a client, and so its credentials, for as long as the environment stays the same. */
async function connection(): Promise<Connection> {
  const variables = Object.entries(process.env).filter(([name]) => /^(AWS|ESTREAM)_/.test(name));
  const environment = JSON.stringify(variables);
  if (shared?.environment !== environment) {
    shared = { environment, connection: connect() };
    shared.connection.catch(() => (shared = undefined));
  }
  const current = shared;
  const connected = await current.connection;
  if (!connected.isStale) return connected;
  if (shared === current) shared = undefined;
  return connection();
}

/** The name under which `RetryPolicy` keeps track of a bucket's outages. */
export function serverName(bucket: string | undefined): string {
  return `s3://${bucket}`;
}

/**
 * Returns the connection once its credentials have loaded. The retry policy tracks outages of the
 * credentials' source separately from those of the bucket.
 */
function connectionWithCredentials(
  { retryPolicy }: JobContext,
  signal: AbortSignal,
): Promise<Connection> {
  const server = "credentials";
  const attempt = async (): Promise<Connection> => {
    const connected = await connection();
    try {
      await connected.clientIn().config.credentials();
      return connected;
    } catch (error) {
      if (!(error instanceof LoadFailure)) throw error;
      if (error.isBusy) retryPolicy.noteAnswer(server);
      // If this source has supplied credentials before, any failure counts as temporary and is
      // retried.
      const mayPass = error.isBusy || retryPolicy.hasProgressed(server);
      throw mayPass ? new TransientFailure("io", error.message) : error.failure;
    }
  };
  return retryPolicy.retry({ server, signal, attempt });
}

/** The regions that servers have named, by endpoint and bucket. */
const regions = new Map<string, string>();

/**
 * How often a request that is rejected for its time is signed again. Once is not enough, because a
 * part can be late repeatedly on a slow link. The limit is low, so that a wrong clock fails soon.
 */
const MAX_NEW_SIGNATURES = 3;

/**
 * Sends one command under the job's retry policy. If it throws, `refusalIn` gives the server's answer.
 * `receive` reads the answer's body as part of each attempt, so a failure within the body is retried too.
 */
export async function send<Name extends CommandName>(
  name: Name,
  input: InputOf<Name>,
  { action, job, outlivesJob, expectsObject, body, signal, onFailure, beforeRetry }: Sending,
  receive?: (output: OutputOf<Name>) => Promise<void>,
): Promise<OutputOf<Name>> {
  const request = new AbortController();
  const abort = (): void => request.abort();
  /** Whether an attempt has connected to the server and is still in progress. */
  let isOut = false;
  const { retryPolicy } = job;
  const server = serverName(input.Bucket);
  const options = { abortSignal: request.signal, onConnect: () => (isOut = true), body };
  /** Where the latest attempt was redirected to. A redirect is temporary, so no other request uses it. */
  let redirect: Destination | undefined;
  const attempt = async (noteProgress: () => void): Promise<OutputOf<Name>> => {
    const connected = await connectionWithCredentials(job, request.signal);
    const { sdk, endpoint, clientIn, caBundle } = connected;
    const Command = sdk[`${name}Command`] as new (input: unknown) => Sdk.HeadObjectCommand;
    const place = `${endpoint} ${input.Bucket}`;
    const client = clientIn(regions.get(place));
    const command = new Command(input);
    const destination = redirect;
    redirect = undefined;
    let sent!: Parameters<typeof moveRequest>[0];
    command.middlewareStack.add(
      (next) => (call) => {
        sent = call.request as typeof sent;
        if (destination) moveRequest(sent, destination);
        return next(call);
      },
      { step: "build" },
    );
    try {
      const output = (await client.send(command, options)) as OutputOf<Name>;
      retryPolicy.noteAnswer(server);
      await receive?.(output);
      return output;
    } catch (thrown) {
      // The credentials can expire between our loading them and the SDK's signing with them.
      if (thrown instanceof LoadFailure) throw new TransientFailure("io", thrown.message);
      const error = thrown as SdkError;
      const distrusts404 =
        retryPolicy.hasProgressed(server) && (name !== "HeadObject" || !!expectsObject);
      const failure = s3Failure(action, name, error, caBundle, distrusts404);
      onFailure?.(isOut && leavesDoubt(error));
      isOut = false;
      if (error.Code || error.$response?.isFromProxy === false) retryPolicy.noteAnswer(server);

      const region = regionNamedBy(error, name);
      const isNewRegion = region !== undefined && region !== (await client.config.region());
      if (isNewRegion) regions.set(place, region);
      const { statusCode, headers } = error.$response ?? {};
      if (isRedirectStatus(statusCode) && headers?.location) {
        redirect = redirected(sent, headers.location, input.Bucket!, action);
        throw new CorrectedFailure(failure, "redirect", MAX_REDIRECTS);
      }
      // A corrected request returns to the server that asked for the correction. After an outage,
      // the request starts again from the configured endpoint.
      if (!(failure instanceof TransientFailure)) redirect = destination;
      if (isNewRegion) throw new CorrectedFailure(failure, "region");
      if (needsNewSignature(error))
        throw new CorrectedFailure(failure, "clock", MAX_NEW_SIGNATURES);
      if (mayHaveExpired(failure, name)) {
        connected.isStale = true;
        throw new CorrectedFailure(failure, "credentials");
      }
      // A permanent error that has an S3 error code, such as NoSuchKey, shows that the server is up.
      if (error.Code && !(failure instanceof TransientFailure)) noteProgress();
      throw failure;
    }
  };
  const run = (): Promise<OutputOf<Name>> =>
    retryPolicy.retry({ server, signal: request.signal, attempt, beforeRetry });
  if (signal?.aborted) abort();
  signal?.addEventListener("abort", abort);
  try {
    return await (outlivesJob ? job.retryPolicy.grace : job.control).race(run);
  } catch (error) {
    abort();
    if (isOut) onFailure?.(true);
    const late = job.retryPolicy.grace.failure;
    throw late && error === late
      ? reword(late, `${action}: ${late.message}`)
      : ioError(action, error);
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}
