// The SDK alone differs from the aws command: it has no default region, ignores AWS_DEFAULT_REGION and
// AWS_CA_BUNDLE, puts a profile before keys in the environment, and passes over a misspelt profile.
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { EstreamError } from "../../errors.js";
import { quote } from "../../text/messages.js";
import type * as Sdk from "./sdk.js";

interface Settings {
  config: S3ClientConfig;
  /** The path of a PEM file with the authorities to trust. */
  caBundle: string | undefined;
}

export async function loadSettings(sdk: typeof Sdk): Promise<Settings> {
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
