// Where S3 credentials come from, against servers that this test starts.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { pack, verify } from "estream";
import { runAsync, s3Environment, serve } from "../support/relay.js";
import { sandbox } from "../support/sandbox.js";

const ROLE = {
  AccessKeyId: "container",
  SecretAccessKey: "s",
  Token: "t",
  Expiration: "2100-01-01T00:00:00Z",
};

/** One server that plays S3 with no objects, a container's role, and whatever `answers` has for a path. */
async function cloud(t, files, answers = {}) {
  const signers = [];
  const { url } = await serve(t, (request, response) => {
    const { pathname } = new URL(request.url, "http://server");
    const [status, body] = { "/role": [200, JSON.stringify(ROLE)], ...answers }[pathname] ?? [];
    if (status) return response.writeHead(status).end(body);
    signers.push(/Credential=(\w+)/.exec(request.headers.authorization)[1]);
    return response.writeHead(404).end("<Error><Code>NoSuchKey</Code></Error>");
  });
  const box = sandbox(t).write(files);
  const env = {
    ...s3Environment(url),
    AWS_ACCESS_KEY_ID: "",
    AWS_SECRET_ACCESS_KEY: "",
    AWS_CONFIG_FILE: "config",
    AWS_SHARED_CREDENTIALS_FILE: "credentials",
    AWS_CONTAINER_CREDENTIALS_FULL_URI: `${url}/role`,
  };
  const list = async (more) => {
    const { stdout } = await runAsync(box, "estream list --json s3://b/k", { ...env, ...more });
    return JSON.parse(stdout);
  };
  return { url, signers, list };
}

test("a credential_process that fails stops the run with its message", async (t) => {
  const config = `[default]\ncredential_process = sh -c "echo vault is sealed >&2; exit 1"\n[profile none]\nregion = x\n`;
  const { signers, list } = await cloud(t, { config });
  const { message, reason } = await list();
  assert.match(message, /credentials of the profile "default": vault is sealed$/);
  assert.deepEqual([reason, signers], ["denied", []]);
  assert.deepEqual(
    [(await list({ AWS_PROFILE: "none" })).reason, signers],
    ["not-found", ["container"]],
  );
  assert.match((await list({ AWS_ACCESS_KEY_ID: "half" })).message, /AWS_SECRET_ACCESS_KEY is not/);
});

test("upper-case names count, and a refusal by STS is shown as that", async (t) => {
  const files = {
    credentials: "[default]\r\nAWS_ACCESS_KEY_ID = Upper\r\nAWS_SECRET_ACCESS_KEY = s\r\n",
    config: "[profile role]\nrole_arn = arn:aws:iam::1:role/r\nsource_profile = default\n",
  };
  const refusal =
    "<ErrorResponse><Error><Code>AccessDenied</Code><Message>not trusted</Message></Error></ErrorResponse>";
  const { signers, list } = await cloud(t, files, { "/": [403, refusal] });
  await list();
  assert.deepEqual(signers, ["Upper"]);
  const { message, hint, reason } = await list({ AWS_PROFILE: "role" });
  assert.match(
    `${message} ${hint} ${reason}`,
    /STS answered AccessDenied: not trusted .*trust policy.* denied/,
  );
});

test("a busy STS is waited for, but not a proxy that cannot reach it", async (t) => {
  const files = {
    credentials: "[default]\naws_access_key_id = a\naws_secret_access_key = s\n",
    config: "[profile role]\nrole_arn = arn:aws:iam::1:role/r\nsource_profile = default\n",
  };
  const error = (code) => `<ErrorResponse><Error><Code>${code}</Code></Error></ErrorResponse>`;
  const waits = async (answer, isProxied) => {
    const { url, list } = await cloud(t, files, { "/": answer });
    const time = { ESTREAM_RETRY_TIME: "0.1", HTTP_PROXY: isProxied ? url : "" };
    return /no progress/.test((await list({ AWS_PROFILE: "role", ...time })).message);
  };
  const outcomes = await Promise.all([
    waits([500, error("InternalFailure")]),
    waits([400, error("Throttling")]),
    waits([503, "busy"]),
    waits([503, "no route"], true),
  ]);
  assert.deepEqual(outcomes, [true, true, true, false]);
});

test("SSO goes through the proxy", async (t) => {
  const start = "http://127.0.0.1:1/start";
  const files = {
    config: `[default]\nsso_start_url = ${start}\nsso_region = us-east-1\nsso_account_id = 1\nsso_role_name = r\n`,
    [`../.aws/sso/cache/${createHash("sha1").update(start).digest("hex")}.json`]: JSON.stringify({
      accessToken: "t",
      expiresAt: ROLE.Expiration,
    }),
  };
  const roleCredentials = {
    accessKeyId: "sso",
    secretAccessKey: "s",
    sessionToken: "t",
    expiration: 4e12,
  };
  const { url, signers, list } = await cloud(t, files, {
    "/federation/credentials": [200, JSON.stringify({ roleCredentials })],
  });
  const direct = await serve(t, (_, response) => response.writeHead(401).end("{}"));
  await list({ AWS_ENDPOINT_URL_SSO: direct.url, HTTP_PROXY: url });
  assert.deepEqual(signers, ["sso"]);
});

test("the sources of credentials are taken in the order of the aws command", async (t) => {
  const start = "http://127.0.0.1:1/start";
  const keys = (id) => `aws_access_key_id = ${id}\naws_secret_access_key = s\n`;
  const sts = (action, id) =>
    `<${action}Response><${action}Result><Credentials><AccessKeyId>${id}</AccessKeyId>
      <SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>
      <Expiration>${ROLE.Expiration}</Expiration></Credentials></${action}Result></${action}Response>`;
  const { url: stsUrl } = await serve(t, async (request, response) => {
    const action = new URLSearchParams((await request.toArray()).join("")).get("Action");
    response.end(sts(action, action === "AssumeRole" ? "role" : "web"));
  });
  const roleCredentials = {
    accessKeyId: "sso",
    secretAccessKey: "s",
    sessionToken: "t",
    expiration: 4e12,
  };
  const files = {
    token: "token",
    login: JSON.stringify({ Version: 1, AccessKeyId: "process", SecretAccessKey: "s" }),
    [`../.aws/sso/cache/${createHash("sha1").update(start).digest("hex")}.json`]: JSON.stringify({
      accessToken: "t",
      expiresAt: ROLE.Expiration,
    }),
  };
  const role = "arn:aws:iam::1:role/r";
  const sources = Object.entries({
    environment: { env: { AWS_ACCESS_KEY_ID: "environment", AWS_SECRET_ACCESS_KEY: "s" } },
    role: { config: `role_arn = ${role}\nsource_profile = base\n` },
    web: { env: { AWS_WEB_IDENTITY_TOKEN_FILE: "token", AWS_ROLE_ARN: role } },
    sso: {
      config: `sso_start_url = ${start}\nsso_region = us-east-1\nsso_account_id = 1\nsso_role_name = r\n`,
    },
    credentials: { credentials: keys("credentials") },
    process: { config: "credential_process = cat login\n" },
    config: { config: keys("config") },
    container: {},
  });
  // Each run has one source and all the later ones, and must use that one.
  const check = async ([expected], position) => {
    const present = sources.slice(position).map(([, source]) => source);
    const text = (file) => `[default]\n${present.map((source) => source[file] ?? "").join("")}`;
    const { signers, list } = await cloud(
      t,
      {
        ...files,
        config: text("config"),
        credentials: `${text("credentials")}[base]\n${keys("base")}`,
      },
      { "/federation/credentials": [200, JSON.stringify({ roleCredentials })] },
    );
    const { message } = await list(
      Object.assign({ AWS_ENDPOINT_URL_STS: stsUrl }, ...present.map(({ env }) => env)),
    );
    assert.deepEqual(signers, [expected], message);
  };
  await Promise.all(sources.map(check));
});

test("a source of credentials that is incomplete is not passed over", async (t) => {
  const { signers, list } = await cloud(t, {
    credentials: "[default]\naws_access_key_id = a\naws_secret_access_key = s\n",
    config: "[profile role]\nrole_arn = arn:aws:iam::1:role/r\n",
  });
  const web = { AWS_WEB_IDENTITY_TOKEN_FILE: "missing" };
  assert.match((await list(web)).message, /AWS_ROLE_ARN or the profile's role_arn is not/);
  assert.match(
    (await list({ ...web, AWS_ROLE_ARN: "r" })).message,
    /web identity in "missing": no such file/,
  );
  assert.match(
    (await list({ AWS_PROFILE: "role" })).message,
    /source_profile or credential_source is not/,
  );
  assert.deepEqual(signers, []);
});

test("a file that is missing or closed has a reason, and a hint if it was meant for a server", async (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok(
    `mkdir ../.mc; echo '{"aliases":{"prod":{}}}' > ../.mc/config.json; touch closed; chmod 0 closed`,
  );
  const failure = (line) => box.json(`estream ${line} --json`)[0];
  assert.deepEqual(
    [failure("list missing").reason, failure("verify closed").reason],
    ["not-found", "denied"],
  );
  assert.match(failure("list prod/b/k").hint, /alias of mc.*"s3:\/\/b\/k"/);
  box.says("echo x | estream pack --plain-key -o prod/b/k", 1, /alias of mc/);
  assert.equal(failure("list other/b/k").hint, undefined);
  for (const call of [
    () => verify("s3://b/k"),
    () => pack(box.path("."), "s3://b/k", { plainKey: true }),
  ])
    await assert.rejects(call, { code: "io", reason: "not-found", hint: /new URL/ });
});

test("the flags for objects are refused where they would do nothing", (t) => {
  const box = sandbox(t);
  box.says("echo x | estream pack --plain-key --sse AES256 -o t", 2, /for an s3:\/\/ output/);
  for (const line of ["list t", "info .", "verify t u", "rekey t -r ../a.pub -o u"])
    box.says(`estream ${line} --version-id 1`, 2, /one s3:\/\/ object/);
});
