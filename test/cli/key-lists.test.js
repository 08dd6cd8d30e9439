// Lists of keys, and holding a store to one with info --not-for and --only-for.
import assert from "node:assert/strict";
import { createHash, generateKeyPairSync } from "node:crypto";
import { test } from "node:test";
import { fingerprint, info } from "estream";
import { build } from "../support/archives.js";
import { noise } from "../support/data.js";
import { ageUser, sshUser } from "../support/key-lines.js";
import { TEXT_SAVINGS } from "../support/key-savings.js";
import { keys, publicPem } from "../support/keys.js";
import { runAsync, s3Environment, serve } from "../support/relay.js";
import { sandbox } from "../support/sandbox.js";

const [alice, bob] = ["alice", "bob"].map(sshUser);
const [carol, dave] = ["carol", "dave"].map(ageUser);
const blobOf = ({ line }) => Buffer.from(line.split(" ")[1], "base64");
const sshPrint = (user) =>
  `SHA256:${createHash("sha256").update(blobOf(user)).digest("base64").replace("=", "")}`;
const archiveFor = (recipients, others, content = "text") =>
  build(async (writer) => {
    await writer.addKey(recipients, others);
    await writer.addStream("file", content);
  });
const everyone = await archiveFor([alice.line, bob.line, carol.line, dave.line, keys.a, keys.b], {
  wrap: () => noise(48),
});

/** Whom each option takes the list to name, among the recipients of `everyone`. */
async function namedBy(box, list) {
  let result;
  const options = { notFor: list, onlyFor: list, onResult: (one) => (result = one) };
  await assert.rejects(info(box.path("all"), options), { code: "listed" });
  const all = result.recipients.map((one) => one.fingerprint);
  const allowed = all.filter((one) => !result.outsiders.includes(one));
  return { notFor: result.listed.sort(), onlyFor: allowed.sort() };
}
const both = (...prints) => ({ notFor: prints.sort(), onlyFor: prints });

test("a list mixes keys, fingerprints, words and comments", async (t) => {
  const box = sandbox(t).write({ all: everyone });
  const list = `# team\n${alice.line} alice\n\n256 ${sshPrint(bob)} bob (ED25519)
${publicPem(keys.a)}  ${carol.id.slice(0, 16).toUpperCase()} Carol\n# ${dave.line}
${JSON.stringify({ ...keys.b.export({ format: "jwk" }), kid: dave.id }, null, 2)}\ncommand # the KMS\npassphrase\n`;
  const prints = [alice.id, bob.id, carol.id, fingerprint(keys.a), fingerprint(keys.b), "command"];
  for (const saving of ["as it is", "with a BOM", "as UTF-16", "with CRLF", "with CR"])
    assert.deepEqual(await namedBy(box, TEXT_SAVINGS[saving](list)), both(...prints), saving);
  box.write({ list });
  const [{ listed, outsiders }] = box.json(
    "estream info --json all --not-for list --only-for list",
  );
  assert.deepEqual([listed.sort(), outsiders], [prints.sort(), [dave.id]]);
});

test("a key is read however it was saved, unless prose stands around it", async (t) => {
  const box = sandbox(t).write({ all: everyone });
  for (const [how, save] of Object.entries(TEXT_SAVINGS)) {
    const saved = save(publicPem(keys.a));
    if (/Latin-1|YAML/.test(how)) await assert.rejects(info("all", { notFor: saved }), /line 1 /);
    else assert.deepEqual(await namedBy(box, saved), both(fingerprint(keys.a)), how);
  }
  const der = keys.a.export({ type: "pkcs8", format: "der" });
  assert.deepEqual(await namedBy(box, der), both(fingerprint(keys.a)));
  const wrapped = `${der.toString("base64").replace(/.{76}/g, "$&\n")}\n${bob.id}
${alice.line.replace(/.{50}/, "$&\n")}\n${carol.file}`;
  const expected = both(fingerprint(keys.a), bob.id, alice.id, carol.id);
  assert.deepEqual(await namedBy(box, wrapped), expected);
});

test("a line that is not read is a usage error that names it", async (t) => {
  const box = sandbox(t).write({ all: everyone });
  const { publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const faulty = [
    "Bob",
    "Command line keys",
    bob.id.slice(0, 15),
    `${bob.id.slice(0, 30)}o`,
    sshPrint(bob).slice(0, -1),
    bob.line.slice(0, -4),
    carol.line.replace("age1", "agel"),
    `${bob.id} ${carol.id}`,
    `${bob.id} ${carol.line}`,
    `${carol.line}\\n${bob.id}`,
    `Key #2: ${bob.line}`,
    `cert-authority ${bob.line}`,
    `@cert-authority * ${bob.line}`,
    publicKey.export({ type: "spki", format: "pem" }),
    publicPem(keys.a).replace(/-----END.*/, ""),
  ];
  for (const line of faulty) {
    const notFor = `${alice.line}\n${line}\n${dave.line}\n`;
    const expected = { code: "usage", message: /^notFor: line 2\b/ };
    await assert.rejects(info(box.path("all"), { notFor }), expected, line);
  }
  box.write({ list: `${alice.line}\nhunter2\n`, empty: "# nobody\n" });
  for (const command of ["info --not-for", "info --only-for", "rekey --dry-run -i ../a --remove"]) {
    const { stderr } = box.says(`estream ${command} list all`, 2, /"list": line 2 is neither/);
    assert.doesNotMatch(stderr, /hunter2/);
  }
  box.says("estream info all --not-for ../c.pub --not-for empty", 2, /"empty": found no key/);
});

test("a revoked key is one that must have no access", async (t) => {
  const list = `${alice.line}\n${sshPrint(bob)}\n@revoked * ${bob.line}\n`;
  const box = sandbox(t).write({ all: everyone, list, b: await archiveFor(bob.line) });
  assert.deepEqual(await namedBy(box, list), { ...both(alice.id, bob.id), onlyFor: [alice.id] });
  box.says(`estream info b --only-for list --only-for ${bob.id}`, 3, /1 for someone outside/);
});

test("--only-for names each archive that anyone else can read", async (t) => {
  const box = sandbox(t).write({
    team: `${alice.line}\n${carol.id}\n`,
    "s/good.estream": await archiveFor([alice.line, carol.line]),
  });
  box.says("estream info s --only-for team", 0, /1 read, 0 failed; none is for anyone outside/);
  box.says(`estream info s --only-for team --not-for ${carol.id}`, 3, /1 still for a key/);
  box.write({
    "s/bob.bak": await archiveFor([alice.line, bob.line]),
    "s/kms.estream": await archiveFor([alice.line], { wrap: () => noise(48) }),
    "s/unused.estream": await build((writer) => writer.addPlainKey()),
    large: noise(2 << 20),
  });
  box.ok(`estream pack large --plain-key -o s/indexed.estream
    estream pack team --no-encrypt -o s/clear.estream`);
  const line = "estream info --json s --only-for team";
  const { stdout } = box.says(line, 3, /bob.bak lists [^]*5 for someone outside --only-for/);
  const results = stdout.trim().split("\n").slice(0, 6).map(JSON.parse);
  assert.deepEqual(
    results.map(({ outsiders }) => outsiders),
    [[bob.id], ["anyone"], [], ["anyone"], ["command"], ["anyone"]],
  );
  box.write({ "cut.estream": box.bytes("s/good.estream").subarray(0, -9) });
  box.says("estream info s/good.estream cut.estream --only-for team", 3, /1 read, 1 failed/);
});

test("a killed job's file is no archive to check, but its wraps count", async (t) => {
  const leftover = "s/.estream-0123456789ab-4242-01234567.tmp";
  const box = sandbox(t).write({
    "s/one": await archiveFor(keys.a),
    [leftover]: (await archiveFor([keys.a, keys.b], {}, noise(200_000))).subarray(0, 100_000),
  });
  for (const command of ["verify", "info", "rekey --in-place -i ../a -r ../a.pub"])
    box.says(`estream ${command} s --match '*'`, 0, /left out .*\.tmp": it is from a killed/);
  for (const match of ["", "--match '*'"]) {
    box.says(`estream info s ${match} --not-for ../c.pub`, 0, /2 read, 0 failed/);
    box.says(`estream info s ${match} --only-for ../a.pub`, 3, /tmp lists [^]*hint: delete the/);
  }
  box.says("estream info s --not-for ../b.pub", 3, /tmp lists /);
});

test("there is no all-clear while old versions may be out of sight", async (t) => {
  const archive = await archiveFor(keys.a);
  const refusals = { 403: "AccessDenied", 405: "MethodNotAllowed", 501: "NotImplemented" };
  let answers;
  const server = await serve(t, (request, response) => {
    const query = new URL(request.url, "http://server").searchParams;
    const answer = answers[["versioning", "versions"].find((name) => query.has(name))];
    const entry = `<Key>t.estream</Key><Size>${archive.length}</Size>`;
    if (refusals[answer])
      response.writeHead(answer).end(`<Error><Code>${refusals[answer]}</Code></Error>`);
    else if (query.has("versioning"))
      response.end(`<VersioningConfiguration>${answer}</VersioningConfiguration>`);
    else if (query.has("list-type"))
      response.end(`<ListBucketResult><Contents>${entry}</Contents></ListBucketResult>`);
    else response.writeHead(200, { etag: '"1"', "content-length": archive.length }).end(archive);
  });
  const [box, env] = [sandbox(t), s3Environment(server.url)];
  for (const [versioning, versions, status, line] of [
    [403, 501, 1, "s3://bucket/ --not-for ../b.pub"],
    [403, 501, 1, "s3://bucket/t.estream --only-for ../a.pub"],
    [405, 405, 1, "s3://bucket/ --not-for ../b.pub"],
    ["<Status>Enabled</Status>", 501, 1, "s3://bucket/ --not-for ../b.pub"],
    [501, 501, 0, "s3://bucket/ --not-for ../b.pub"],
    ["", 403, 0, "s3://bucket/ --only-for ../a.pub"],
  ]) {
    answers = { versioning, versions };
    const result = await runAsync(box, `estream info ${line}`, env);
    assert.equal(result.status, status, `${versioning} ${versions}: ${result.stderr}`);
    assert.match(result.stderr, status ? /cannot list the old versions/ : /1 read, 0 failed/);
  }
});
