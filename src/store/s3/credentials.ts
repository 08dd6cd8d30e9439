// Chooses the source of S3 credentials, in the order of the aws command (botocore's
// create_credential_resolver). The SDK has another order, and passes over a source that fails.
import type { S3ClientConfig } from "@aws-sdk/client-s3";
import { EstreamError } from "../../errors.js";
import { clock } from "../../io/job-control.js";
import { quote } from "../../text/messages.js";
import { foreignText, isTransientStatus, networkFailure } from "../http/network.js";
import { TransientFailure } from "../retry-policy.js";
import { isThrottled, type SdkError } from "./errors.js";
import type * as Sdk from "./sdk.js";

type Section = Record<string, string | undefined>;

/** A profile's name, and its settings in each of the two files. */
export interface Profile {
  name: string;
  inConfig: Section;
  inCredentials: Section;
}

/**
 * Credentials are reloaded at most this often. In the last five minutes before they expire, the SDK
 * would otherwise reload them several times for each request.
 */
const REFRESH_MS = 10_000;

type Provider = Extract<S3ClientConfig["credentials"], (...asking: never[]) => unknown>;

/** Credentials did not load. `isBusy` means that their server answered, but is overloaded or down for now. */
export class LoadFailure extends Error {
  constructor(
    readonly failure: EstreamError,
    readonly isBusy = false,
  ) {
    super(failure.message);
  }
}

/** A source from which credentials have to be loaded, as opposed to keys that are simply given. */
interface Source {
  /**
   * The source's name in messages, such as `the profile "default"`. It is undefined for the role of
   * a container or an instance.
   */
  label?: string;
  provider: (init: { clientConfig: Pick<S3ClientConfig, "requestHandler"> }) => Provider;
}

interface Keys {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken: string | undefined;
}

/** Explains why a source gave no credentials. `label` is that of the `Source`. */
function credentialsFailure(error: SdkError, label: string | undefined): EstreamError {
  const action = `cannot load the credentials${label ? ` of ${label}` : ""}`;
  // The error of a credential_process starts with a line that repeats its command. That line is
  // dropped, to leave what the program printed.
  const said = foreignText(error.message.trim().replace(/^.*\n/, "").replace(/\s+/g, " "));
  if ("$fault" in error) {
    const message = `${action}: STS answered ${foreignText(error.name)}: ${said}`;
    if (error.$fault === "server") return new TransientFailure("io", message);
    const hint =
      "check the role's trust policy, and that the source credentials or the token may assume it";
    return new EstreamError("io", message, { hint, reason: "denied" });
  }
  if (error.name !== "CredentialsProviderError") return networkFailure(action, error);
  if (label) return new EstreamError("io", `${action}: ${said}`, { reason: "denied" });
  return new EstreamError("io", "no credentials were found", {
    hint: "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, as for the aws command; read a public object by its https URL",
    reason: "denied",
  });
}

/** Limits how often credentials are refreshed. If a refresh fails, the last ones are used until they expire. */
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

function incomplete(given: string, missing: string, where = ""): EstreamError {
  return new EstreamError("io", `${given} is set${where}, but ${missing} is not`, {
    reason: "denied",
  });
}

/** Reads keys from the environment or from a profile. `spell` gives a setting's name in that place. */
function keysIn(
  settings: Section,
  spell: (name: string) => string,
  where?: string,
): Keys | undefined {
  const [id, secret] = [spell("aws_access_key_id"), spell("aws_secret_access_key")];
  const [accessKeyId, secretAccessKey] = [settings[id], settings[secret]];
  if (!accessKeyId) return undefined;
  if (!secretAccessKey) throw incomplete(id, secret, where);
  const token = settings[spell("aws_session_token")] || settings[spell("aws_security_token")];
  return { accessKeyId, secretAccessKey, sessionToken: token || undefined };
}

/** Each setting of a web identity comes from the environment, or else from the profile. */
function webIdentity(sdk: typeof Sdk, settings: Section): Source | undefined {
  const { env } = process;
  const webIdentityTokenFile = env.AWS_WEB_IDENTITY_TOKEN_FILE || settings.web_identity_token_file;
  if (!webIdentityTokenFile) return undefined;
  const roleArn = env.AWS_ROLE_ARN || settings.role_arn;
  if (!roleArn)
    throw incomplete("a web identity's token file", "AWS_ROLE_ARN or the profile's role_arn");
  const roleSessionName =
    env.AWS_ROLE_SESSION_NAME || settings.role_session_name || `estream-${Date.now()}`;
  return {
    label: `the web identity in ${quote(webIdentityTokenFile)}`,
    provider: (init) =>
      sdk.fromTokenFile({ ...init, webIdentityTokenFile, roleArn, roleSessionName }),
  };
}

/**
 * Returns the first source of credentials that is configured. If that source fails, no other is
 * tried, so that a command never runs under a different identity than the user meant.
 */
function firstSource(sdk: typeof Sdk, { name, inConfig, inCredentials }: Profile): Keys | Source {
  const settings = { ...inConfig, ...inCredentials };
  const label = `the profile ${quote(name)}`;
  const where = ` in ${label}`;
  const keysInFile = (section: Section): Keys | undefined =>
    keysIn(section, (setting) => setting, where);
  const ofProfile = (
    isConfigured: unknown,
    from: (init: { profile: string }) => Provider,
  ): Source | undefined =>
    isConfigured ? { label, provider: (init) => from({ ...init, profile: name }) } : undefined;
  const assumedRole = (): Source | undefined => {
    if (!settings.role_arn || settings.web_identity_token_file) return undefined;
    if (!settings.source_profile && !settings.credential_source)
      throw incomplete("role_arn", "source_profile or credential_source", where);
    return ofProfile(true, sdk.fromIni);
  };
  const hasOtherLogin = Object.keys(settings).some((setting) =>
    /^(login_session|sso_)/.test(setting),
  );
  return (
    keysIn(process.env, (setting) => setting.toUpperCase()) ??
    assumedRole() ??
    webIdentity(sdk, settings) ??
    ofProfile(settings.sso_account_id || settings.sso_role_name, sdk.fromSSO) ??
    keysInFile(inCredentials) ??
    ofProfile(settings.credential_process, sdk.fromProcess) ??
    keysInFile(inConfig) ??
    // This loads the session of `aws login`, or reports what incomplete SSO settings lack.
    ofProfile(hasOtherLogin, sdk.fromIni) ?? { provider: sdk.defaultProvider }
  );
}

/** The credentials for a client. If they have to be loaded, a failure to do so is a `LoadFailure`. */
export function credentialsFor(sdk: typeof Sdk, profile: Profile): S3ClientConfig["credentials"] {
  const source = firstSource(sdk, profile);
  if ("accessKeyId" in source) return source;
  return keepingLast(async (asking?: { callerClientConfig?: S3ClientConfig }) => {
    // SSO would otherwise get a request handler of its own, without our proxy and trusted authorities.
    const clientConfig = { requestHandler: asking?.callerClientConfig?.requestHandler };
    return source
      .provider({ clientConfig })(asking as never)
      .catch((error: SdkError) => {
        const { statusCode = 0, isFromProxy } = error.$response ?? {};
        const isBusy = isTransientStatus(statusCode) || isThrottled(error);
        throw new LoadFailure(credentialsFailure(error, source.label), isBusy && !isFromProxy);
      });
  });
}
