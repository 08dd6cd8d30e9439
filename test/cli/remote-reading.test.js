import assert from "node:assert/strict";
import test from "node:test";
import { build } from "../support/archives.js";
import { fileServer } from "../support/file-server.js";
import { relay as startRelay, runAsync } from "../support/relay.js";
import { sandbox } from "../support/sandbox.js";

const holding = (name) => build((writer) => writer.addStream(name, "", { encrypt: false }));

async function setUp(t) {
  const files = new Map([["/b/k", await holding("found")]]);
  const relay = await startRelay(t, (await fileServer(t, files)).url);
  const box = sandbox(t);
  const launch = (line, env) => runAsync(box, line, { ...relay.env, ...env });
  const run = (line, env) => launch(box.sharingNode(line, relay.env), env);
  return { files, relay, box, run, launch };
}

test("an s3:// argument means the key as it is typed", async (t) => {
  const { files, run } = await setUp(t);
  const keys = ["a b+c", "100%/%41", "what?x=1#2", "a/../b/./c", "/a//b", "é/日本\\"];
  for (const [number, key] of keys.entries()) files.set(`/b/${key}`, await holding(`${number}`));
  const line = keys.map((key) => `estream list 's3://b/${key}'`).join("\n");
  assert.deepEqual(await run(line), { status: 0, stdout: "0\n1\n2\n3\n4\n5\n", stderr: "" });
  assert.match(
    (await run("estream list 's3://b/no ?%'")).stderr,
    /"s3:\/\/b\/no \?%": there is no/,
  );
  assert.match((await run("estream list s3://b")).stderr, /a bucket or a prefix/);
  assert.match((await run("estream unpack s3://b/k -C s3://b/out")).stderr, /local folder/);
});

test("settings come from where the aws command takes them", async (t) => {
  // The AWS SDK reads its settings once in a process, so each command needs a process of its own.
  const { relay, box, launch: run } = await setUp(t);
  box.write({
    config: `[profile p]\nregion = in-profile\nendpoint_url = ${relay.url}\n`,
    credentials: "[p]\naws_access_key_id = profilekey\naws_secret_access_key = secret\n",
  });
  const noKeys = { AWS_ACCESS_KEY_ID: "", AWS_SECRET_ACCESS_KEY: "" };
  const files = { AWS_CONFIG_FILE: "config", AWS_SHARED_CREDENTIALS_FILE: "credentials" };
  const cases = [
    [{ AWS_ENDPOINT_URL: relay.url.replace("127.0.0.1", "localhost") }, "testaccess us-east-1"],
    [{ ...files, ...noKeys, AWS_PROFILE: "p" }, "profilekey in-profile"],
    [{ ...files, AWS_PROFILE: "p", AWS_DEFAULT_REGION: "older" }, "testaccess older"],
  ];
  for (const [env, expected] of cases) {
    const result = await run("estream list s3://b/k", env);
    assert.deepEqual(result, { status: 0, stdout: "found\n", stderr: "" });
    const { authorization } = relay.requests.at(-1).headers;
    assert.equal(/=(\w+)\/\d+\/([\w-]+)/.exec(authorization).slice(1).join(" "), expected);
  }
  const { status, stderr } = await run("estream list s3://b/k", noKeys);
  assert.equal(status, 1);
  assert.match(stderr, /no credentials were found\n.*AWS_ACCESS_KEY_ID/);
  assert.match((await run("estream list s3://b/k", { AWS_PROFILE: "q" })).stderr, /profile "q"/);
});

test("a URL's query and password are not shown, wherever it is given", async (t) => {
  const { relay, run } = await setUp(t);
  const AT = `${relay.url.replace("//", "//me:hush@")}/b/none?signature=hush`;
  const lines = [
    'estream list --json "$AT"',
    'estream list --json --from="$AT"',
    'estream list --json s3://b/k -i "$AT"',
    'estream list --json s3://b/k "$AT"',
    'estream "$AT"',
    'estream pack --no-encrypt --keep-going "$AT" -o t',
    'echo "$AT" | estream pack --no-encrypt -T - -o t',
    "estream list --json ftp://me:hush@host/x",
    "estream list --json 'http://me:hush@/'",
    "estream list --json s3://me:hush@b/k",
    "estream pack --no-encrypt --keep-going s3://me:a/hush@b/k -o t",
    "estream list --json s3://b/k -i s3://me:hush@b/k",
    `estream pack --no-encrypt --keep-going "\${AT/hush/it\\'shush}" -o t`,
    `echo "$AT&name*=UTF-8''a&token=hush" | estream pack --no-encrypt -T - -o t`,
    "estream list --json s3://b/k -i s3://me:12/hush@b/k",
    "estream list --json ftp://me:12/hush@host/x",
    "estream pack --no-encrypt --keep-going 'https://me:a hush@host/x' -o t",
    "estream rekey --in-place --json ftp://me:hush@host/x -i ../a -r ../b.pub",
    "estream rekey --in-place -v ftp://me:hush@host/x -i ../a -r ../b.pub",
    "estream list --json 'https:/me:hush@host/x?token=hush'",
    "estream list --json htps://me:hush@host/x",
    "estream list --json 'htps://host/x?token=hush'",
    "estream list --json htp://me@example.com:hush@host/x",
    "estream list --json httpss://me:12/hush@host/x",
    "estream list --json http//me:hush@host/x",
    "estream list --json s3:/me:hush@b/k",
    "estream list --json s3//me:hush@b/k",
    'estream verify -v --json ftp://me:hush@host/x " $AT"',
    'estream rekey --in-place --json ftp://me:hush@host/x " $AT" -i ../a -r ../b.pub',
  ];
  for (const line of lines) {
    const { status, stdout, stderr } = await run(line, { AT });
    assert.notEqual(status, 0);
    assert.doesNotMatch(stdout + stderr, /hush/, line);
  }
});

test("the hints for a login survive the removal of secrets", async (t) => {
  const { relay, run } = await setUp(t);
  for (const status of [401, 407]) {
    relay.hook = () => ({ answer: { status } });
    assert.match((await run(`estream list ${relay.url}/b/k`)).stderr, /USER:PASSWORD@/);
  }
});

test("a path that only resembles a URL keeps its name", (t) => {
  const paths = [
    "srv/sftp//db@1",
    "s3//me@host",
    "nas3//a:b@c",
    "logs/http//a:b@c",
    "C://me@corp/a",
    "b/gs://c/k@1",
  ];
  const records = sandbox(t).json(`estream verify --json ${paths.join(" ")}`);
  assert.deepEqual(
    records.flatMap(({ archive }) => archive ?? []),
    paths,
  );
});
