import { readFileSync } from "node:fs";
import { Readable } from "node:stream";
import type { JobControl } from "../../io/job-control.js";
import { onPath } from "../../system/paths.js";
import { agentFor, networkTimeout } from "../http/network.js";
import { leavesDoubt, s3Failure } from "./errors.js";
import type * as Sdk from "./sdk.js";
import { loadSettings } from "./settings.js";

/** Such as "HeadObject": the commands that sdk.ts exports. */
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
  /** Starts the message of a failure, and reads like `cannot write "s3://bucket/key"`. */
  action: string;
  /** Stopping it ends the request. Leave it out for cleaning up after a job that has stopped. */
  control?: JobControl;
  /** Also ends the request. */
  signal?: AbortSignal;
  /** Is told of each attempt that the server may still be working on, although it has failed here. */
  onDoubt?: () => void;
  /** Runs before each attempt but the first, and throws to prevent it. */
  beforeRetry?: () => Promise<void>;
}

interface Connection {
  sdk: typeof Sdk;
  client: Sdk.S3Client;
  caBundle: string | undefined;
}

/** Node holds a header with one character for each byte, but the SDK signs its text as UTF-8. */
function recode(headers: Record<string, string>, from: BufferEncoding, to: BufferEncoding): void {
  for (const [name, value] of Object.entries(headers))
    headers[name] = Buffer.from(value, from).toString(to);
}

/** S3's receipt for a PUT is an ETag and no body. A web page in its place may have an ETag too. */
async function dropEtagOfPage(response: {
  headers: Record<string, string>;
  body?: Readable;
}): Promise<void> {
  const chunks = (await response.body!.toArray()) as Buffer[];
  response.body = Readable.from(chunks, { objectMode: false });
  if (chunks.length > 0) delete response.headers.etag;
}

/** The SDK knows of no proxies, so this picks an agent for each request. */
function requestHandler(sdk: typeof Sdk, ca?: Buffer): Pick<Sdk.NodeHttpHandler, "handle"> {
  const timeout = networkTimeout();
  return {
    async handle(request, options) {
      const { protocol, hostname, port } = request;
      const agent = await agentFor(new URL(`${protocol}//${hostname}:${port ?? ""}`), ca);
      const handler = new sdk.NodeHttpHandler({
        httpAgent: agent,
        httpsAgent: agent,
        connectionTimeout: timeout,
        socketTimeout: timeout,
      });
      // The SDK signs a new copy of the request for each attempt.
      recode(request.headers, "utf8", "latin1");
      const result = await handler.handle(request, options);
      recode(result.response.headers, "latin1", "utf8");
      if (request.method === "PUT") await dropEtagOfPage(result.response);
      return result;
    },
  };
}

async function connect(): Promise<Connection> {
  const sdk = await import("./sdk.js");
  const { config, caBundle } = await loadSettings(sdk);
  const ca = caBundle ? onPath("read", caBundle, (path) => readFileSync(path)) : undefined;
  const client = new sdk.S3Client({
    ...config,
    followRegionRedirects: true,
    // Servers other than AWS refuse or misread the checksums that the SDK would add.
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
    // Waiting for "100 Continue" costs a round trip for each part, and seconds behind some proxies.
    expectContinueHeader: false,
    requestHandler: requestHandler(sdk, ca),
  });
  // The signature covers a part's MD5, so a SHA-256 of it on both sides would add only time.
  client.middlewareStack.add(
    (next, context) => (call) => {
      const { headers } = call.request as { headers: Record<string, string> };
      if (context.commandName === "UploadPartCommand")
        headers["x-amz-content-sha256"] = "UNSIGNED-PAYLOAD";
      return next(call);
    },
    { step: "build" },
  );
  return { sdk, client, caBundle };
}

let shared: { environment: string; connection: Promise<Connection> } | undefined;

/** Jobs share a client, and so its credentials, for as long as the environment stays the same. */
function connection(): Promise<Connection> {
  const variables = Object.entries(process.env).filter(([name]) => /^(AWS|ESTREAM)_/.test(name));
  const environment = JSON.stringify(variables);
  if (shared?.environment !== environment) {
    shared = { environment, connection: connect() };
    shared.connection.catch(() => (shared = undefined));
  }
  return shared.connection;
}

/** Sends one command, with the SDK's retries. `refusalIn` gives the answer behind a failure. */
export async function send<Name extends CommandName>(
  name: Name,
  input: InputOf<Name>,
  { action, control, signal, onDoubt, beforeRetry }: Sending,
): Promise<OutputOf<Name>> {
  const request = new AbortController();
  const abort = (): void => request.abort();
  let bundle: string | undefined;
  const run = async (): Promise<unknown> => {
    const { sdk, client, caBundle } = await connection();
    bundle = caBundle;
    const Command = sdk[`${name}Command`] as new (input: unknown) => Sdk.HeadObjectCommand;
    const command = new Command(input);
    let attempts = 0;
    // At this step it runs inside the SDK's retries, which report only their last failure.
    command.middlewareStack.add(
      (next) => async (words) => {
        if (attempts++ > 0) await beforeRetry?.();
        return next(words).catch((error) => {
          if (leavesDoubt(error)) onDoubt?.();
          throw error;
        });
      },
      { step: "finalizeRequest", priority: "low" },
    );
    return client.send(command, { abortSignal: request.signal });
  };
  if (signal?.aborted) abort();
  signal?.addEventListener("abort", abort);
  try {
    return (await (control ? control.race(run) : run())) as OutputOf<Name>;
  } catch (error) {
    abort();
    throw s3Failure(action, error, bundle);
  } finally {
    signal?.removeEventListener("abort", abort);
  }
}
