import { createPrivateKey, createPublicKey } from "node:crypto";
import { bech32 } from "@scure/base";
import { fingerprint } from "estream";
import { noise } from "./data.js";

function curveKey(oid, secret) {
  const head = Buffer.from(`302e020100300506032b65${oid}04220420`, "hex");
  const key = createPrivateKey({
    key: Buffer.concat([head, secret]),
    format: "der",
    type: "pkcs8",
  });
  const point = Buffer.from(createPublicKey(key).export({ format: "jwk" }).x, "base64url");
  return { key, secret, point, id: fingerprint(key) };
}

/** An Ed25519 key with its OpenSSH `line`, the same for the same name. */
export function sshUser(name) {
  const user = curveKey("70", noise(32, name));
  const blob = Buffer.concat([Buffer.from("\0\0\0\x0bssh-ed25519\0\0\0\x20"), user.point]);
  return { ...user, line: `ssh-ed25519 ${blob.toString("base64")}` };
}

/** An age key with its recipient `line`, and the `file` that age-keygen would write. */
export function ageUser(name) {
  const user = curveKey("6e", noise(32, name));
  const line = bech32.encode("age", bech32.toWords(user.point));
  const identity = bech32.encode("age-secret-key-", bech32.toWords(user.secret)).toUpperCase();
  const file = `# created: 2026-01-02T03:04:05Z\n# public key: ${line}\n${identity}\n`;
  return { ...user, line, identity, file };
}
