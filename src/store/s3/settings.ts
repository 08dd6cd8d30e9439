// Reads the S3 settings from the environment and the AWS files, as the aws command does. The SDK alone
// would differ: it has no default region, ignores AWS_DEFAULT_REGION and AWS_CA_BUNDLE, minds the case
// of names in a file, and passes over a profile that is misspelt.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { attempt, EstreamError } from "../../errors.js";
import { decodeTextFile, EMPTY } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { credentialsFor } from "./credentials.js";
import type * as Sdk from "./sdk.js";

interface Settings {
  config: S3ClientConfig;
  /** The path of a PEM file with the authorities to trust. */
  caBundle: string | undefined;
}

/** Gives the SDK the current text of both AWS files, with the name of each setting put in lower case. */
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
  const chosen = name ?? "default";
  const [inConfig = {}, inCredentials = {}] = [configFile[chosen], credentialsFile[chosen]];
  const profile = { ...inConfig, ...inCredentials };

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
  const config: S3ClientConfig = {
    profile: name,
    endpoint,
    forcePathStyle: style === "path" || (endpoint !== undefined && style !== "virtual"),
    region: env.AWS_REGION || env.AWS_DEFAULT_REGION || profile.region || "us-east-1",
    credentials: credentialsFor(sdk, { name: chosen, inConfig, inCredentials }),
  };
  return { config, caBundle: env.AWS_CA_BUNDLE || profile.ca_bundle };
}
