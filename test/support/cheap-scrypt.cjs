// Makes scrypt cheap in the process that loads this, for tests of what is done with passphrases. A
// real run takes about a second. The cost that was asked for goes into the salt, so a writer and a
// reader must still agree on it.
const crypto = require("node:crypto");
const { syncBuiltinESMExports } = require("node:module");

const { scrypt } = crypto;
crypto.scrypt = (passphrase, salt, length, options, done) => {
  const saltAndCost = Buffer.concat([salt, Buffer.from(String(options.N))]);
  scrypt(passphrase, saltAndCost, length, { ...options, N: 2 }, done);
};
syncBuiltinESMExports();
