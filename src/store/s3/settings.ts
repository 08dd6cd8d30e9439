// The SDK alone differs from the aws command: it has no default region, ignores AWS_DEFAULT_REGION and
// AWS_CA_BUNDLE, puts a profile before keys in the environment, minds the case of names in a file, and
// passes over a profile that is misspelt or that fails.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { attempt, EstreamError } from "../../errors.js";
import { clock } from "../../io/job-control.js";
import { decodeTextFile, EMPTY } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { foreignText, isTransientStatus, networkFailure } from "../http/network.js";
import { TransientFailure } from "../retry-policy.js";
import { isThrottled, type SdkError } from "./errors.js";
import type * as Sdk from "./sdk.js";

interface Settings {
  config: S3ClientConfig;
  /** The path of a PEM file with the authorities to trust. */
  caBundle: string | undefined;
}

/** The names with which a profile says where its credentials come from. */
const CREDENTIAL_SETTING = /^(aws_access_key_id|role_arn|credential_process|login_session|sso_)/;

/** In the last five minutes of credentials, the SDK asks for new ones several times a request. */
const REFRESH_MS = 10_000;

type Provider = Extract<S3ClientConfig["credentials"], (...asking: never[]) => unknown>;

/** Credentials did not load. `isBusy` if their server has answered, but cannot serve just now. */
export class LoadFailure extends Error {
  constructor(
    readonly failure: EstreamError,
    readonly isBusy = false,
  ) {
    super(failure.message);
  }
}

/** Has the SDK see both files as they are now, with their names in lower case. */
function readSharedFiles(sdk: typeof Sdk): void {
  const { AWS_CONFIG_FILE: config, AWS_SHARED_CREDENTIALS_FILE: credentials } = process.env;
  for (const [name, given] of Object.entries({ config, credentials })) {
    const path =
      given?.replace(/^~\/(.*)/s, (_, rest: string) => join(sdk.getHomeDir(), rest)) ||
      join(sdk.getHomeDir(), ".aws", name);
    const text = decodeTextFile(attempt(() => readFileSync(path)) ?? EMPTY);
    const lowered = text.replace(/^[ \t]*\w+(?=[ \t]*=)/gm, (setting) => setting.toLowerCase());
    sdk.externalDataInterceptor.interceptFile(path, lowered);
  }
}

/** `profile` is undefined where the SDK has tried the container's and the instance's role. */
function credentialsFailure(error: SdkError, profile: string | undefined): EstreamError {
  const action = `cannot load the credentials${profile ? ` of the profile ${quote(profile)}` : ""}`;
  // A credential_process's own words follow a line that repeats its command.
  const said = foreignText(error.message.trim().replace(/^.*\n/, "").replace(/\s+/g, " "));
  if ("$fault" in error) {
    const message = `${action}: STS answered ${foreignText(error.name)}: ${said}`;
    if (error.$fault === "server") return new TransientFailure("io", message);
    const hint =
      "check the role's trust policy, and that the source credentials or the token may assume it";
    return new EstreamError("io", message, { hint, reason: "denied" });
  }
  if (error.name !== "CredentialsProviderError") return networkFailure(action, error);
  if (profile) return new EstreamError("io", `${action}: ${said}`, { reason: "denied" });
  return new EstreamError("io", "no credentials were found", {
    hint: "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, as for the aws command; read a public object by its https URL",
    reason: "denied",
  });
}

/** Spaces out refreshes, and gets over those that fail while the last credentials are valid. */
function keepingLast(load: Provider): Provider {
  let last: Awaited<ReturnType<Provider>> | undefined;
  let latest: ReturnType<Provider>;
  let loadedAt = 0;
  return async (asking) => {
    if (!last || clock() - loadedAt > REFRESH_MS)
      latest = load(asking).finally(() => (loadedAt = clock()));
    try {
      return (last = await latest);
    } catch (error) {
      if (last && Number(last.expiration) > Date.now()) return last;
      throw error;
    }
  };
}

/** The first source that is configured is the only one tried, so that a run never goes on as someone else. */
function credentialsFrom(
  sdk: typeof Sdk,
  profile: string | undefined,
): S3ClientConfig["credentials"] {
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = process.env;
  if (accessKeyId && secretAccessKey)
    return {
      accessKeyId,
      secretAccessKey,
      sessionToken: process.env.AWS_SESSION_TOKEN || undefined,
    };
  if (accessKeyId)
    throw new EstreamError("io", "AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not", {
      reason: "denied",
    });
  return keepingLast(async (asking?: { callerClientConfig?: S3ClientConfig }) => {
    // SSO would otherwise get a handler of its own, without our proxy and authorities.
    const clientConfig = { requestHandler: asking?.callerClientConfig?.requestHandler };
    const provider = profile
      ? sdk.fromIni({ profile, clientConfig })
      : sdk.defaultProvider({ clientConfig });
    return provider(asking as never).catch((error: SdkError) => {
      const { statusCode = 0, isFromProxy } = error.$response ?? {};
      const isBusy = isTransientStatus(statusCode) || isThrottled(error);
      throw new LoadFailure(credentialsFailure(error, profile), isBusy && !isFromProxy);
    });
  });
}

export async function loadSettings(sdk: typeof Sdk): Promise<Settings> {
  const { env } = process;
  const name = env.AWS_PROFILE || env.AWS_DEFAULT_PROFILE || undefined;
  readSharedFiles(sdk);
  const { configFile, credentialsFile } = await sdk.loadSharedConfigFiles();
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
  const hasCredentials = Object.keys(profile).some((setting) => CREDENTIAL_SETTING.test(setting));
  const config: S3ClientConfig = {
    profile: name,
    endpoint,
    forcePathStyle: style === "path" || (endpoint !== undefined && style !== "virtual"),
    region: env.AWS_REGION || env.AWS_DEFAULT_REGION || profile.region || "us-east-1",
    credentials: credentialsFrom(sdk, hasCredentials ? (name ?? "default") : undefined),
  };
  return { config, caBundle: env.AWS_CA_BUNDLE || profile.ca_bundle };
}
