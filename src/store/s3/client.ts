import { readFileSync } from "node:fs";
import { Readable } from "node:stream";
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { EstreamError } from "../../errors.js";
import type { JobControl } from "../../io/job-control.js";
import { onPath } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { agentFor, networkTimeout } from "../http/network.js";
import { leavesDoubt, s3Failure } from "./errors.js";
import type * as Sdk from "./sdk.js";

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

// The SDK alone differs from the aws command: it has no default region, ignores AWS_DEFAULT_REGION and
// AWS_CA_BUNDLE, puts a profile before keys in the environment, and passes over a misspelt profile.

interface Settings {
  config: S3ClientConfig;
  /** The path of a PEM file with the authorities to trust. */
  caBundle: string | undefined;
}

async function loadSettings(sdk: typeof Sdk): Promise<Settings> {
  const { env } = process;
  const name = env.AWS_PROFILE || env.AWS_DEFAULT_PROFILE || undefined;
  const { configFile, credentialsFile } = await sdk.loadSharedConfigFiles({ ignoreCache: true });
  if (name !== undefined && !configFile[name] && !credentialsFile[name]) {
    throw new EstreamError("usage", `there is no AWS profile ${quote(name)}`, {
      hint: "check AWS_PROFILE against ~/.aws/config and ~/.aws/credentials",
    });
  }
  const profile = { ...configFile[name ?? "default"], ...credentialsFile[name ?? "default"] };

  const configured =
    env.AWS_ENDPOINT_URL_S3 ||
    env.AWS_ENDPOINT_URL ||
    configFile[`services.${profile.services}`]?.["s3.endpoint_url"] ||
    profile.endpoint_url;
  const ignore = env.AWS_IGNORE_CONFIGURED_ENDPOINT_URLS ?? profile.ignore_configured_endpoint_urls;
  const endpoint = ignore?.toLowerCase() === "true" ? undefined : configured;
  if (endpoint !== undefined && !(/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint))) {
    throw new EstreamError("usage", "the S3 endpoint must be an http:// or https:// URL", {
      hint: "check AWS_ENDPOINT_URL, or the profile's endpoint_url",
    });
  }

  const style = profile["s3.addressing_style"];
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = env;
  const sessionToken = env.AWS_SESSION_TOKEN || undefined;
  const config: S3ClientConfig = {
    profile: name,
    endpoint,
    forcePathStyle: style === "path" || (endpoint !== undefined && style !== "virtual"),
    region: env.AWS_REGION || env.AWS_DEFAULT_REGION || profile.region || "us-east-1",
    ...(accessKeyId &&
      secretAccessKey && { credentials: { accessKeyId, secretAccessKey, sessionToken } }),
  };
  return { config, caBundle: env.AWS_CA_BUNDLE || profile.ca_bundle };
}
