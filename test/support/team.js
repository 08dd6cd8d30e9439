// A store with several sets of recipients, from which Alice is to be removed.
import { execFileSync } from "node:child_process";
import { texts } from "./archives.js";
import { keys, privatePem } from "./keys.js";
import { ROOT } from "./sandbox.js";

const ageKey = () =>
  String(
    execFileSync(process.execPath, [
      `${ROOT}/bin/estream.js`,
      "keygen",
      "--type",
      "x25519",
      "-o",
      "-",
    ]),
  );

export const PEOPLE = {
  admin: privatePem(keys.a),
  alice: ageKey(),
  bob: privatePem(keys.b),
  carol: privatePem(keys.c),
};

const PACKS = {
  "all.estream": "-r alice.pub -r admin.key -r ../b.pub",
  "2026/ops.estream": "-r admin.key -r ../b.pub --sign ../c",
  "2026/split.estream": "-r admin.key -r alice.pub --recipient-for hr=../c.pub",
  "carol.estream": "-r ../c.pub",
  "db.enc": "-r admin.key -r alice.pub --no-seal",
  "old.estream.bak": "-r admin.key -r alice.pub -z",
};

const everything = (...people) => ({ "hr/pay": people, notes: people });
export const TEAM_WITHOUT_ALICE = {
  "all.estream": everything("admin", "bob"),
  "2026/ops.estream": everything("admin", "bob"),
  "2026/split.estream": { "hr/pay": ["carol"], notes: ["admin"] },
  "carol.estream": everything("carol"),
  "db.enc": everything("admin"),
  "old.estream.bak": everything("admin"),
};

/** Makes the folder `team`, and gives its archives' names. */
export function makeTeam(box) {
  box.write({
    "admin.key": PEOPLE.admin,
    "alice.id": PEOPLE.alice,
    "in/notes": "notes",
    "in/hr/pay": "pay",
  });
  const packs = Object.entries(PACKS).map(
    ([name, flags]) => `estream pack -C in . ${flags} -o team/${name}`,
  );
  box.ok(`mkdir -p team/2026; estream keygen -y alice.id > alice.pub; ${packs.join("; ")}`);
  return Object.keys(PACKS);
}

/** For each file of an archive, the people who really can decrypt it. */
export async function readersOf(archive, people = PEOPLE) {
  const readers = {};
  for (const [person, key] of Object.entries(people)) {
    for (const [name, text] of Object.entries(await texts(archive, { keys: key })))
      if (!name.endsWith("/")) (readers[name] ??= []).push(...(text === undefined ? [] : [person]));
  }
  return readers;
}

export async function accessTo(bytesOf) {
  const access = {};
  for (const name of Object.keys(PACKS)) access[name] = await readersOf(await bytesOf(name));
  return access;
}
