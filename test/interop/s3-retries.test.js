import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { pack, verify } from "../../dist/index.js";
import { keys } from "../support/keys.js";
import { setVariables } from "../support/remote-reading.js";
import { once, operation, refuse, scene } from "../support/s3-scene.js";
import { s3Server } from "../support/s3-server.js";

const server = s3Server();
const Key = "a.estream";
const PACK = `estream pack big -r ../a.pub -o $B/${Key}`;
const REKEY = `estream rekey -q --in-place $B/${Key} -i ../a -r ../b.pub`;
const opensWith = (key) => `estream verify -q $B/${Key} -i ../${key}`;
const WAITS = /^estream: warning: [^\n]*; waiting, and trying again for up to \d+ s\n$/;
const MAY_WAIT = /^([^\n]*; waiting, [^\n]*\n)*$/;

/** A scene with the usual five minutes of retries, and a file that takes two parts. */
async function patientScene(t, size = 11 << 20) {
  const s = await scene(t, server);
  s.env.ESTREAM_RETRY_TIME = "";
  s.box.write({ big: randomBytes(size) });
  const uploads = async () =>
    (await server.s3.listMultipartUploads({ Bucket: s.Bucket })).Uploads ?? [];
  const restart = () => void (s.wire.goDown(), setTimeout(2000).then(s.wire.comeBack));
  return { ...s, uploads, restart };
}

/** A hook that gives each of `plans` in turn, and then lets requests pass. */
const inTurn =
  (...plans) =>
  () =>
    plans.shift();

test("every kind of request is sent again after trouble", async (t) => {
  const s = await patientScene(t);
  const troubles = [{ drop: true }, refuse(503, "SlowDown"), refuse(429, "TooManyRequests")];
  const meetTrouble = () => {
    const hooks = {};
    s.wire.hook = (request) => (hooks[operation(request)] ??= inTurn(...troubles))();
  };
  for (const [line, names] of [
    [PACK, ["GET", "create", "part", "complete"]],
    [REKEY.replace(Key, ""), ["list", "HEAD", "GET acl", "copy", "complete"]],
  ]) {
    meetTrouble();
    await s.run(line, 0, MAY_WAIT);
    for (const name of names) assert.ok(s.sent(name).length > troubles.length, name);
  }
  s.on({ part: () => refuse(403, "AccessDenied"), abort: inTurn(...troubles) });
  await s.run(PACK, 1, /access is denied/);
  assert.deepEqual(await s.uploads(), []);
  await s.run(opensWith("b"));
  s.on({ GET: once(() => ({ cutAfter: 1 })) });
  await s.run(PACK);
});

test("a part that was hurt on its way is sent again", async (t) => {
  const s = await patientScene(t);
  for (const code of ["BadDigest", "IncompleteBody", "RequestTimeout"]) {
    s.on({ part: once(() => refuse(400, code)) });
    await s.run(`${PACK}; ${opensWith("a")}`);
    assert.equal(s.sent("part").length, 3);
  }
});

test("it waits as long as Retry-After asks, says why, and gives up in the end", async (t) => {
  const s = await patientScene(t, 100);
  const times = [];
  const slowDown = { ...refuse(503, "SlowDown").answer, headers: { "retry-after": "2" } };
  s.on({ PUT: () => times.push(Date.now()) === 1 && { answer: slowDown } });
  assert.match((await s.run(PACK, 0, WAITS)).stderr, /503 SlowDown/);
  assert.ok(times[1] - times[0] >= 1900);
  s.on({ PUT: () => refuse(503, "SlowDown") });
  await s.run(`ESTREAM_RETRY_TIME=1 ${PACK}`, 1, /no progress for \d+ s\n.*ESTREAM_RETRY_TIME/);
});

test("a wrong key or address is not waited for", async (t) => {
  const s = await patientScene(t, 100);
  await s.run(`AWS_SECRET_ACCESS_KEY=wrong ${PACK}`, 1, /^[^\n]*secret key is wrong/);
  await s.run(`AWS_ACCESS_KEY_ID=wrong ${PACK}`, 1, /^[^\n]*not know the access key/);
  s.wire.goDown();
  await s.run(PACK, 1, /^[^\n]*connection refused\n.*check the address/);
});

test("an upload and a rekey outlast a restart", async (t) => {
  const s = await patientScene(t);
  for (const during of ["part", "complete"]) {
    for (const line of [`${PACK}; ${opensWith("a")}`, `${REKEY}; ${opensWith("b")}`]) {
      s.on({ [during]: once(() => (s.restart(), { drop: true })) });
      await s.run(line, 0, MAY_WAIT);
      assert.deepEqual(await s.uploads(), []);
    }
  }
});

test("an object that was completed just before a restart is found after it", async (t) => {
  const s = await patientScene(t);
  for (const line of [`${PACK}; ${opensWith("a")}`, `${REKEY}; ${opensWith("b")}`]) {
    s.on({ complete: once(() => ({ editHeaders: s.restart })) });
    await s.run(line, 0, MAY_WAIT);
    assert.deepEqual(s.sent("abort"), []);
  }
});

test("a completion that could not connect leaves no doubt", async (t) => {
  const s = await patientScene(t);
  // The server's last answer closes the last connection.
  const close = (headers) => (headers.connection = "close");
  const goDown = (headers) => (close(headers), s.wire.server.close());
  let answered = 0;
  s.wire.hook = (request) => ({
    editHeaders: (headers) =>
      (operation(request) === "part" && ++answered === 2 ? goDown : close)(headers),
  });
  const { stderr } = await s.run(`ESTREAM_RETRY_TIME=1 ${PACK}`, 1, /cannot write .*refused/);
  assert.doesNotMatch(stderr, /may not have been written|may be completing/);
  assert.match(stderr, /cannot abort the upload .*connection refused/);
});

for (const during of ["create", "part", "complete"]) {
  test(`a signal or a cancellation ends the wait after "${during}"`, async (t) => {
    const s = await patientScene(t);
    const later = { ...refuse(503, "SlowDown").answer, headers: { "retry-after": "290" } };
    s.on({ [during]: () => ({ answer: later }) });
    const child = s.box.start(PACK, s.env);
    child.stderr.once("data", () => child.kill("SIGINT"));
    const { status, stderr } = await child.ended;
    assert.equal(status, "SIGINT");
    assert.doesNotMatch(stderr, /may still write|may be left/);

    setVariables(t, s.env);
    const cancel = new AbortController();
    const options = { recipients: keys.a, directory: s.box.path("."), signal: cancel.signal };
    options.onWarning = () => cancel.abort(new Error("enough"));
    await assert.rejects(pack("big", new URL(`${s.env.B}/${Key}`), options), /enough/);
    assert.deepEqual(await s.uploads(), []);
  });
}

test("a signal does not wait for a server that is down", async (t) => {
  const s = await patientScene(t);
  s.on({ part: once(() => (s.wire.goDown(), { drop: true })) });
  const child = s.box.start(PACK, s.env);
  child.stderr.once("data", () => child.kill("SIGINT"));
  const { status, stderr } = await child.ended;
  assert.equal(status, "SIGINT");
  assert.match(stderr, /cannot abort the upload .*connection refused; its parts take up space/);
});

test("a server that answers before it reads, and closes, ends no process", async (t) => {
  const s = await patientScene(t, 30 << 20);
  const early = (...refusal) => ({ answerEarly: refuse(...refusal).answer });
  for (let round = 0; round < 3; round++) {
    s.on({ part: () => early(403, "AccessDenied") });
    await s.run(PACK, 1, /^estream: error: cannot write .*access is denied/m);
    assert.deepEqual(await s.uploads(), []);
  }
  setVariables(t, s.env);
  s.on({ part: inTurn(...Array(8).fill(early(503, "SlowDown"))) });
  const url = new URL(`${s.env.B}/${Key}`);
  await pack("big", url, { recipients: keys.a, directory: s.box.path(".") });
  await s.run(opensWith("a"));
});

test("credentials that expire in the middle are loaded again", async (t) => {
  const s = await patientScene(t);
  const login = (AccessKeyId) => ({
    credentials: `[default]\naws_access_key_id=${AccessKeyId}\naws_secret_access_key=testsecret\n`,
    "login.json": JSON.stringify({ Version: 1, AccessKeyId, SecretAccessKey: "testsecret" }),
  });
  s.box.write({ config: "[default]\ncredential_process = cat login.json\n" });
  const started = await server.s3.createMultipartUpload({ Bucket: s.Bucket, Key });
  const body = `<InitiateMultipartUploadResult><UploadId>${started.UploadId}</UploadId></InitiateMultipartUploadResult>`;
  const isOld = ({ headers }) => headers.authorization.includes("=old/");
  const noKeys = "AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY=";
  for (const source of ["AWS_SHARED_CREDENTIALS_FILE=credentials", "AWS_CONFIG_FILE=config"]) {
    s.box.write(login("old"));
    // The server knows only the new key, so the relay answers for the old one.
    s.on({
      create: () => (s.box.write(login("testaccess")), { answer: { status: 200, body } }),
      part: (request) => isOld(request) && refuse(400, "ExpiredToken"),
      complete: () => ({ answer: { status: 200, body: "<R><ETag>1</ETag></R>" } }),
    });
    await s.run(`${noKeys} ${source} ${PACK} --force`);
    assert.ok(isOld(s.sent("part")[0]));
    assert.equal(s.sent("part").filter(({ status }) => status === 200).length, 2);
  }
  s.on({ part: () => refuse(400, "ExpiredToken") });
  await s.run(PACK, 1, /^[^\n]*token has expired/);
});

test("a clock that is off is set by the server's", async (t) => {
  const s = await patientScene(t, 100);
  const headers = { date: new Date(Date.now() + 600_000).toUTCString() };
  s.on({
    PUT: once(() => ({ answer: { ...refuse(403, "RequestTimeTooSkewed").answer, headers } })),
  });
  await s.run(`${PACK} --force; ${opensWith("a")}`);
});

test("failures say whether the object is missing, denied or out of reach", async (t) => {
  const s = await scene(t, server);
  setVariables(t, s.env);
  for (const [plan, reason] of [
    [undefined, "not-found"],
    [refuse(404, "NoSuchBucket"), "not-found"],
    [{ answer: { status: 404, body: "<html>not S3</html>" } }, undefined],
    [refuse(403, "AccessDenied"), "denied"],
    [refuse(400, "ExpiredToken"), "denied"],
    [refuse(500, "InternalError"), "unreachable"],
    [{ drop: true }, "unreachable"],
  ]) {
    s.on({ GET: () => plan });
    await assert.rejects(verify(new URL(`${s.env.B}/${Key}`)), { code: "io", reason });
  }
});

test("credentials are refreshed sparingly, and a refresh that fails ends no upload", async (t) => {
  const s = await patientScene(t);
  const line = `AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY= AWS_CONFIG_FILE=config ${PACK} --force`;
  const login = (seconds) => {
    const Expiration = new Date(Date.now() + 1000 * seconds);
    const key = { AccessKeyId: "testaccess", SecretAccessKey: "testsecret" };
    s.box.write({ runs: "", login: JSON.stringify({ Version: 1, ...key, Expiration }) });
  };
  s.box.write({
    config: "[default]\ncredential_process = sh load\n",
    load: "echo >> runs; ! rm fail 2>/dev/null && cat login",
  });
  login(240);
  const failOnce = () => s.box.write({ fail: "" });
  s.on({ create: () => (failOnce(), setTimeout(10_500)) });
  await s.run(line);
  // The process ran for the first load, and for the one refresh that failed.
  assert.equal(s.box.read("runs").length, 2);

  // Here the old ones are of no more use.
  login(240);
  s.on({ complete: once(() => (failOnce(), refuse(400, "ExpiredToken"))) });
  await s.run(`${line}; ${opensWith("a")}`, 0, MAY_WAIT);
  assert.equal(s.box.read("runs").length, 3);
});

test("a cancellation soon ends the wait for a silent server, and says what is left", async (t) => {
  const s = await patientScene(t);
  setVariables(t, s.env);
  const expected = {
    create: /^[^\n]*did not answer in time, so an unfinished upload may be left there$/,
    part: /^cannot abort the upload [^\n]*in time; its parts take up space[^\n]*$/,
    complete: /^[^\n]*may or may not have been written\n[^\n]*may be completing it[^\n]*$/,
  };
  const keyOf = ({ url }) => /\/(\w+)\?/.exec(url)?.[1];
  const cancels = {};
  s.wire.hook = (request) => {
    const cancel = cancels[keyOf(request)];
    if (operation(request) === keyOf(request)) cancel.abort(new Error("enough"));
    return (request.method === "HEAD" || cancel.signal.aborted) && new Promise(() => {});
  };
  const cancelled = async ([during, pattern]) => {
    const [{ signal }, warnings] = [(cancels[during] = new AbortController()), []];
    const options = { recipients: keys.a, directory: s.box.path("."), force: true, signal };
    options.onWarning = (warning) => warnings.push(warning);
    await assert.rejects(pack("big", new URL(`${s.env.B}/${during}`), options), /enough/);
    assert.match(warnings.join("\n"), pattern);
  };
  await Promise.all(Object.entries(expected).map(cancelled));
  assert.deepEqual(s.sent("abort").map(keyOf), ["part"]);
});

test("a gateway's own 404 is an outage, once the bucket has answered", async (t) => {
  const s = await patientScene(t);
  for (const body of ["404 page not found\n", "", "<html><body>gone</body></html>"]) {
    const bare = { answer: { status: 404, body } };
    s.on({ part: inTurn(bare, bare), complete: inTurn(bare), HEAD: inTurn(bare, bare) });
    await s.run(`${PACK}; ${REKEY}; ${opensWith("b")}`, 0, MAY_WAIT);
    s.on({ part: () => bare, abort: () => bare });
    await s.run(`ESTREAM_RETRY_TIME=0.2 ${PACK}`, 1, /cannot abort .*404, but not as S3 does/);
    s.wire.hook = () => bare;
    await s.run(PACK, 1, /^estream: error/);
    assert.equal(s.wire.requests.length, 1);
  }
  s.on({ part: () => refuse(403, "AccessDenied"), abort: () => refuse(404, "NoSuchUpload") });
  await s.run(PACK, 1, /^(?![^]*cannot abort)/);
  s.on({ part: async () => void (await server.s3.deleteObject({ Bucket: s.Bucket, Key })) });
  await s.run(`estream rekey --in-place $B/${Key} -i ../b -r ../a.pub`, 1, /changed while/);
});

test("a proxy that cannot reach the server is not the server's answer", async (t) => {
  const s = await patientScene(t, 100);
  const line = `HTTP_PROXY=${s.wire.url} AWS_ENDPOINT_URL=${server.endpoint} ${PACK}`;
  for (const status of [502, 503, 504]) {
    s.wire.hook = () => ({ answer: { status, body: "<html>no route</html>" } });
    await s.run(line, 1, new RegExp(`^estream: error: .*answered ${status}`));
    assert.equal(s.wire.requests.length, 3);
  }
  s.wire.hook = inTurn(...Array(3).fill(refuse(503, "SlowDown")), refuse(403, "AccessDenied"));
  await s.run(line, 1, /access is denied/);
});
