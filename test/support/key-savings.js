const utf16 = (text) => Buffer.from(text, "utf16le");
const base64 = (contents) => Buffer.from(contents).toString("base64");
const escapeNewlines = (text) => text.replaceAll("\n", "\\n");

/** The ways in which a text key file gets saved, pasted and stored. */
export const TEXT_SAVINGS = {
  "as it is": (text) => text,
  "with a BOM": (text) => `\ufeff${text}`,
  "as UTF-16": (text) => utf16(`\ufeff${text.replaceAll("\n", "\r\n")}`),
  "as UTF-16BE": (text) => utf16(`\ufeff${text}`).swap16(),
  "as UTF-16 with no BOM": utf16,
  "as UTF-32": (text) =>
    Buffer.from(Uint32Array.from(`\ufeff${text}`, (letter) => letter.codePointAt(0)).buffer),
  "with CRLF": (text) => text.replaceAll("\n", "\r\n"),
  "with CR": (text) => text.replaceAll("\n", "\r"),
  "with no last newline": (text) => text.trimEnd(),
  "with blank lines and trailing spaces": (text) => `\n\n${text.replaceAll("\n", " \t\n\n")}`,
  "with Latin-1 text around it": (text) =>
    Buffer.from(`Voil\xe0 the key\n${text.trimEnd()}\nRegards, ops\n`, "latin1"),
  "indented in YAML": (text) => `key: |\n${text.replace(/^/gm, "    ")}\nnext: 1\n`,
  "flattened to spaces": (text) => text.replaceAll("\n", " "),
  "flattened to nothing": (text) => text.replaceAll("\n", ""),
  "with escaped newlines": escapeNewlines,
  "with escaped CRLF": (text) => text.replaceAll("\n", "\\r\\n"),
  "as a JSON string": (text) =>
    JSON.stringify({ secret: text }).replaceAll("/", "\\/").replaceAll("+", "\\u002B"),
  "as JSON twice": (text) => JSON.stringify(JSON.stringify(text)),
  "in a .env file": (text) => `KEY='${escapeNewlines(text)}'\n`,
  "URL-encoded": encodeURIComponent,
  "in base64": base64,
};

export const BINARY_SAVINGS = {
  "as it is": (bytes) => bytes,
  "with a newline after it": (bytes) => Buffer.concat([bytes, Buffer.from("\n")]),
};

export const asBase64 = (bytes) => `${base64(bytes)}\n`;
export const asWrappedBase64 = (bytes) => `${base64(bytes).replace(/.{76}/g, "$&\n")}\n`;
