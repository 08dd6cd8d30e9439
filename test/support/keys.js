import { createPrivateKey, createPublicKey, generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

export const keyPath = (name) =>
  fileURLToPath(new URL(`../vectors/keys/${name}.der`, import.meta.url));

const load = (name) =>
  createPrivateKey({ key: readFileSync(keyPath(name)), format: "der", type: "pkcs1" });

export const keys = { a: load("a"), b: load("b"), c: load("c") };

export const newSigningKey = () => generateKeyPairSync("ed25519").privateKey;

const isRsa = (key) => key.asymmetricKeyType === "rsa";
export const privatePem = (key) =>
  key.export({ type: isRsa(key) ? "pkcs1" : "pkcs8", format: "pem" });
export const publicPem = (key) =>
  createPublicKey(key).export({ type: isRsa(key) ? "pkcs1" : "spki", format: "pem" });
