// A property of rekey: over random stores with forged wraps, access changes by exactly what was asked,
// and the dry run predicts it. Access is judged by really decrypting, and not by what an archive lists.
import "./cheap-scrypt.cjs";
import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { fingerprint, rekey } from "estream";
import fc from "fast-check";
import { vouchFor } from "../../dist/format/data-key.js";
import { encodeWrappedKeys } from "../../dist/format/encode.js";
import { generateKey } from "../../dist/keys/generate.js";
import { derivePublic, Identities, placeholderWrap } from "../../dist/keys/kinds/key-pairs.js";
import { Passphrase } from "../../dist/keys/kinds/passphrase.js";
import { Recipients } from "../../dist/keys/recipients.js";
import { build } from "./archives.js";
import { ID, isKey, isOurs, parse, serialize } from "./forge.js";
import { keys } from "./keys.js";
import { sio } from "./sio.js";

const CONTENT = "content";
const PASSPHRASE = "open sesame";
const flip = (bytes) => bytes.map((byte) => byte ^ 0x5a);
const pair = (type) => generateKeyPairSync(type).privateKey;

const KEYS = {
  ...keys,
  x: pair("x25519"),
  y: pair("x25519"),
  e: pair("ed25519"),
  p: await generateKey("pq"),
  q: await generateKey("pq"),
};
/** A post-quantum key never shares a data key with a classical one, so each family keeps to itself. */
const FAMILIES = [
  ["a", "b", "c", "x", "y", "e"],
  ["p", "q"],
];
const KEYLESS = ["passphrase", "command"];
const EVERYONE = [...FAMILIES.flat(), ...KEYLESS];

/** Remembers what each wrap opened to. The property asks about most wraps several times, and each try is costly. */
function remembering(open) {
  const secrets = new Map();
  return async (wrap) => {
    const id = `${wrap.kind} ${wrap.wrapped.toString("base64")}`;
    if (!secrets.has(id)) secrets.set(id, await open(wrap));
    const secret = secrets.get(id);
    return secret && Buffer.from(secret);
  };
}

/** For each person: a way to wrap a data key for them, and their way to open any wrap, whatever its label. */
const PEOPLE = {};
for (const [name, key] of Object.entries(KEYS)) {
  const [wrapper] = await new Recipients(key).wrappers();
  const identities = new Identities();
  identities.add(key);
  const print = fingerprint(await derivePublic(key));
  const open = remembering((wrap) => identities.unwrap({ ...wrap, fingerprint: print }));
  PEOPLE[name] = { wrapper, print, open };
}
const [byPassphrase, byCommand] = await new Recipients([], {
  passphrase: PASSPHRASE,
  wrap: flip,
}).wrappers();
const opener = new Passphrase(PASSPHRASE);
PEOPLE.passphrase = { wrapper: byPassphrase, print: "passphrase", open: (w) => opener.unwrap(w) };
PEOPLE.command = { wrapper: byCommand, print: "command", open: ({ wrapped }) => flip(wrapped) };

const isWrap = (item) => item.id === ID.key || isOurs("recipient")(item) || isOurs("wrap")(item);

function wrapIn(item) {
  if (item.id === ID.key) return { kind: "rsa", wrapped: item.fields[1] };
  if (isOurs("recipient")(item)) return { kind: "rsa", wrapped: item.fields[3] };
  return { kind: item.fields[2], wrapped: item.fields[4] };
}

/** For each data key of an archive, which has one stream: its secret, and the people who can decrypt that stream. */
async function trueAccess(archive, candidates = EVERYONE) {
  const found = [];
  let wraps, nonce;
  for (const item of parse(archive)) {
    if (isKey(item)) wraps = [];
    if (isWrap(item)) wraps.push(wrapIn(item));
    if (item.id === ID.encrypted) nonce = Buffer.from(item.fields[3]);
    if (item.id !== ID.data) continue;
    const access = { readers: [] };
    for (const name of candidates) {
      for (const { kind, wrapped } of wraps.filter(
        ({ kind }) => kind === PEOPLE[name].wrapper.kind,
      )) {
        const secret = await PEOPLE[name].open({ kind, wrapped: Buffer.from(wrapped) });
        if (secret?.length !== 32 || !sio(secret, nonce, CONTENT).equals(item.fields[0])) continue;
        access.secret = Buffer.from(secret);
        access.readers = [...new Set([...access.readers, name])];
      }
    }
    found.push(access);
  }
  return found;
}

/**
 * A listing is one wrap. It bears the name `label`, and `reader` can really open it.
 * - "real": the two are the same person.
 * - "copied": it comes from another archive, so it opens nothing here. "bare" is that without its voucher.
 * - "relabelled": a holder of the data key put a colleague's name on someone's wrap, and vouched for it.
 */
async function forge({ how, label, reader }, secret) {
  const source = how === "real" || how === "relabelled" ? secret : Buffer.alloc(32, 7);
  const { publicKey } = await PEOPLE[label].wrapper.wrap(source);
  const wrap = { ...(await PEOPLE[reader ?? label].wrapper.wrap(source)), publicKey };
  return how === "bare" ? wrap : vouchFor(wrap, source);
}

async function archiveWith({ dataKeys, options }) {
  const plain = await build(async (writer) => {
    for (const at of dataKeys.keys()) {
      await writer.addKey(keys.a);
      await writer.addStream(String(at), CONTENT);
    }
  }, options);
  const secrets = (await trueAccess(plain, ["a"])).map(({ secret }) => secret);
  const blocks = [];
  let at = 0;
  for (const item of parse(plain)) {
    if (!isKey(item)) {
      blocks.push(item);
      continue;
    }
    const wraps = [];
    for (const listing of dataKeys[at]) wraps.push(await forge(listing, secrets[at]));
    if (wraps[0].kind !== "rsa") wraps.unshift(placeholderWrap());
    blocks.push(...parse(Buffer.concat([Buffer.of(2, 1), encodeWrappedKeys(wraps)])));
    at++;
  }
  return serialize(blocks);
}

const SAME_KIND = { a: "b", b: "c", c: "a", x: "y", y: "x", p: "q", q: "p" };
const dataKey = fc
  .constantFrom(FAMILIES[0], FAMILIES[0], FAMILIES[1])
  .chain((family) =>
    fc
      .tuple(
        fc.shuffledSubarray([...family, ...KEYLESS], { minLength: 1, maxLength: 4 }),
        fc.array(
          fc.tuple(fc.constantFrom("copied", "bare", "relabelled"), fc.constantFrom(...family)),
          { maxLength: 1 },
        ),
      )
      .map(([real, forged]) => [
        ...real.map((label) => ({ how: "real", label, reader: label })),
        ...forged.map(([how, label]) =>
          how === "relabelled" && label !== "e"
            ? { how, label, reader: SAME_KIND[label] }
            : { how: how === "relabelled" ? "copied" : how, label },
        ),
      ]),
  );
const store = fc.array(
  fc.record({
    dataKeys: fc.array(dataKey, { minLength: 1, maxLength: 2 }),
    options: fc.constantFrom({ seal: false }, {}, { index: true }),
  }),
  { minLength: 1, maxLength: 3 },
);
const replacement = fc
  .constantFrom(FAMILIES[0], FAMILIES[0], FAMILIES[1])
  .chain((family) => fc.shuffledSubarray(family, { minLength: 2, maxLength: 2 }));
const request = fc
  .record({
    pairs: fc.array(replacement, { maxLength: 3 }),
    removed: fc.subarray(EVERYONE, { maxLength: 1 }),
    outsiders: fc.option(fc.subarray(EVERYONE, { maxLength: 3 }), { nil: undefined, freq: 2 }),
    rotate: fc.boolean(),
  })
  .map((asked) => {
    const isNoSuccessor = (name) => !asked.pairs.some(([, successor]) => successor === name);
    const outsiders = asked.outsiders ?? (asked.pairs.length === 0 ? [] : undefined);
    return {
      ...asked,
      removed: asked.removed.filter(isNoSuccessor),
      outsiders: outsiders?.filter(isNoSuccessor),
    };
  });

function optionsFor({ pairs, removed, outsiders, rotate }) {
  const prints = (names) => names.map((name) => PEOPLE[name].print);
  return {
    // An identity tries the real wraps first, because those stand before the forged ones.
    unwrapAny: async (wrapped, { kind, fingerprint: print }) => {
      const owner = Object.values(PEOPLE).find((person) => person.print === print);
      return owner?.open({ kind, wrapped: Buffer.from(wrapped) });
    },
    passphrase: () => PASSPHRASE,
    replace:
      pairs.length > 0
        ? pairs.map(([old, successor]) => ({ old: PEOPLE[old].print, new: KEYS[successor] }))
        : undefined,
    remove: removed.length > 0 ? prints(removed) : undefined,
    onlyFor: outsiders && prints(EVERYONE.filter((name) => !outsiders.includes(name))),
    wrap: rotate && ![...removed, ...(outsiders ?? [])].includes("command") ? flip : undefined,
    rotate,
    inPlace: true,
  };
}

/** Who should be able to decrypt each data key afterwards, or undefined if the archive must be refused. */
function expectedReaders({ dataKeys }, { pairs, removed, outsiders, rotate }) {
  const leaves = ({ label }) =>
    [...removed, ...(outsiders ?? []), ...pairs.map(([old]) => old)].includes(label);
  const isVouched = ({ reader }) => reader !== undefined;
  const rotates = rotate && (outsiders !== undefined || dataKeys.flat().some(leaves));
  const expected = dataKeys.map((listings) => {
    const heirs = pairs
      .filter(([old]) => listings.some((one) => one.label === old && isVouched(one)))
      .map(([, successor]) => successor);
    const staying = listings.filter((one) => !leaves(one) && !heirs.includes(one.label));
    const vouched = staying.filter(isVouched);
    const hasStranger = staying.some(({ label }) => !vouched.some((one) => one.label === label));
    const lacksProof = ([old, successor]) =>
      listings.some(({ how, label }) => how === "bare" && label === old) &&
      !heirs.includes(successor) &&
      !vouched.some(({ label }) => label === successor);
    if (pairs.some(lacksProof)) return undefined;
    if (heirs.length + vouched.length === 0 || (rotates && hasStranger)) return undefined;
    // A rotation wraps for the name that was vouched for, so whoever hid behind that name loses access.
    const readers = [...heirs, ...vouched.map((one) => (rotates ? one.label : one.reader))];
    return EVERYONE.filter((name) => readers.includes(name));
  });
  return expected.includes(undefined) ? undefined : expected;
}

async function resultsOf(location, options) {
  const results = [];
  await rekey(location, { ...options, onResult: (result) => results.push(result) }).catch((error) =>
    assert.ok(error.code === "usage" && results.some(({ ok }) => !ok), error),
  );
  return results;
}

/** `place` gives the `location` of a folder or prefix by its name, and can `put` and `get` a file. */
export async function checkAccessProperty(place, numRuns) {
  const seen = { changed: 0, refused: 0, forgedAndChanged: 0 };
  let stores = 0;
  const holds = async (archives, asked) => {
    const folder = `s${stores++}`;
    const before = await Promise.all(archives.map(archiveWith));
    for (const [at, bytes] of before.entries()) await place.put(`${folder}/${at}.estream`, bytes);
    const options = optionsFor(asked);
    const predicted = await resultsOf(place.location(folder), { ...options, dryRun: true });
    for (const [at, bytes] of before.entries())
      assert.deepEqual(await place.get(`${folder}/${at}.estream`), bytes);
    const results = await resultsOf(place.location(folder), options);

    for (const [at, archive] of archives.entries()) {
      const after = await place.get(`${folder}/${at}.estream`);
      const expected = expectedReaders(archive, asked);
      const claims = ({ ok, outcome, added, kept, dropped }) => ({
        ok,
        outcome,
        added,
        kept,
        dropped,
      });
      assert.deepEqual(claims(predicted[at]), claims(results[at]));
      assert.equal(results[at].ok, expected !== undefined, results[at].message);
      assert.equal(after.equals(before[at]), !expected || results[at].outcome === "unchanged");
      if (!expected) {
        seen.refused++;
        continue;
      }
      const [was, now] = [await trueAccess(before[at]), await trueAccess(after)];
      assert.deepEqual(
        now.map(({ readers }) => readers),
        expected,
      );
      for (const [key, { secret }] of now.entries())
        assert.equal(secret.equals(was[key].secret), results[at].outcome !== "rotated");
      checkClaims(results[at], archive, was, now);
      if (after.equals(before[at])) continue;
      seen.changed++;
      if (archive.dataKeys.flat().some(({ how }) => how !== "real")) seen.forgedAndChanged++;
    }
  };
  await fc.assert(fc.asyncProperty(store, request, holds), { seed: 36, numRuns });
  assert.ok(Math.min(...Object.values(seen)) > 0, JSON.stringify(seen));
}

/** The result must name exactly those who gain and lose. A forged name that cannot be told from a real one is left aside. */
function checkClaims({ added, kept, dropped }, { dataKeys }, was, now) {
  const disguises = dataKeys.flat().filter(({ how }) => how === "bare" || how === "relabelled");
  const reads = (access, name) => access.some(({ readers }) => readers.includes(name));
  for (const name of EVERYONE) {
    if (disguises.some(({ label, reader }) => label === name || reader === name)) continue;
    const { print } = PEOPLE[name];
    const gains = now.some(
      ({ readers }, key) => !was[key].readers.includes(name) && readers.includes(name),
    );
    assert.equal(added.includes(print), gains, `${name} is added`);
    assert.equal([...added, ...kept].includes(print), reads(now, name), `${name} has access`);
    if (reads(was, name)) assert.equal(dropped.includes(print), !reads(now, name));
  }
}
