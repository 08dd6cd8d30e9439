export function protectedPem(key, passphrase) {
  return key.export({ type: "pkcs8", format: "pem", cipher: "aes-128-cbc", passphrase });
}
