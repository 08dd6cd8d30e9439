import { createPrivateKey, createPublicKey, type KeyObject } from "node:crypto";
import NodeRSA from "node-rsa";
import { startsWith } from "../text/bytes.js";
import { attempt, type Found, keyOrDamaged } from "./found.js";

const PRIVATE_MAGIC = Buffer.from("openssh-key-v1\0");
const KEY_TYPE = /^(ssh|ecdsa|sk)-[\w@.-]+$/;

/** Reads length-prefixed strings in turn, and throws past the end. */
function stringReader(bytes: Buffer, start = 0): (skip?: number) => Buffer {
  let at = start;
  return (skip = 0) => {
    const from = at + skip + 4;
    at = from + bytes.readUInt32BE(at + skip);
    if (at > bytes.length) throw new RangeError("cut short");
    return bytes.subarray(from, at);
  };
}

function convertRsa(text: string, half: "public" | "private"): KeyObject {
  const pem = new NodeRSA(text, `openssh-${half}`).exportKey(`pkcs1-${half}-pem`);
  return half === "public" ? createPublicKey(pem) : createPrivateKey(pem);
}

function ed25519Jwk(point: Buffer): { kty: string; crv: string; x: string } {
  return { kty: "OKP", crv: "Ed25519", x: point.toString("base64url") };
}

function otherType(type: string): Found {
  return { kind: "other", what: `an OpenSSH ${type.startsWith("ecdsa") ? "EC" : type} key` };
}

function publicKey(blob: Buffer): Found | undefined {
  const next = stringReader(blob);
  const type = attempt(() => next().toString("latin1"));
  if (type === undefined || !KEY_TYPE.test(type)) return undefined;
  if (type !== "ssh-rsa" && type !== "ssh-ed25519") return otherType(type);
  return keyOrDamaged("OpenSSH public key", () => {
    const first = next();
    if (type === "ssh-ed25519") return createPublicKey({ key: ed25519Jwk(first), format: "jwk" });
    // node-rsa would take a modulus that is cut short for a smaller one.
    next();
    return convertRsa(`ssh-rsa ${blob.toString("base64")}`, "public");
  });
}

function privateKey(blob: Buffer): Found {
  const next = stringReader(blob, PRIVATE_MAGIC.length);
  const [cipher] = [next(), next(), next()];
  const type = stringReader(next(4))().toString("latin1");
  const secrets = next();
  if (!KEY_TYPE.test(type)) throw new RangeError("no key type");
  if (type !== "ssh-rsa" && type !== "ssh-ed25519") return otherType(type);
  if (cipher.toString() !== "none") {
    const hint =
      type === "ssh-rsa"
        ? "convert a copy, which keeps a passphrase: cp KEY key.pem && ssh-keygen -p -m PEM -f key.pem"
        : "remove the passphrase from a copy: cp KEY copy && ssh-keygen -p -N '' -f copy";
    return { kind: "other", what: "a passphrase-protected OpenSSH key", hint };
  }
  if (type === "ssh-rsa") {
    const label = "OPENSSH PRIVATE KEY-----";
    const text = `-----BEGIN ${label}\n${blob.toString("base64")}\n-----END ${label}`;
    return { kind: "key", key: convertRsa(text, "private") };
  }
  const nextSecret = stringReader(secrets, 8);
  const [, point, pair] = [nextSecret(), nextSecret(), nextSecret()];
  const jwk = { ...ed25519Jwk(point), d: pair.toString("base64url", 0, 32) };
  return { kind: "key", key: createPrivateKey({ key: jwk, format: "jwk" }) };
}

/** The key in the decoded base64 of an OpenSSH public or private key. */
export function findSshKey(blob: Buffer): Found | undefined {
  if (!startsWith(blob, PRIVATE_MAGIC)) return publicKey(blob);
  return attempt(() => privateKey(blob)) ?? { kind: "damaged", what: "OpenSSH private key" };
}
