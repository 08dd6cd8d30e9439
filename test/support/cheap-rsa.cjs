// Makes every RSA key that this process generates 2048 bits long, for tests that need a new key but do
// not look at its size. A key of the usual size takes seconds to find.
const crypto = require("node:crypto");
const { syncBuiltinESMExports } = require("node:module");

const { generateKeyPairSync } = crypto;
crypto.generateKeyPairSync = (type, options) =>
  generateKeyPairSync(type, type === "rsa" ? { ...options, modulusLength: 2048 } : options);
syncBuiltinESMExports();
