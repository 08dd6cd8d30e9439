/// <reference types="node" preserve="true" />
export { type BlockInfo, inspect, type InspectOptions } from "./archive/inspect.js";
export type { Recipient } from "./archive/keyring.js";
export { type Entry, Reader, type ReaderOptions } from "./archive/reader.js";
export type { KeyCounts } from "./archive/rekey-report.js";
export { replaceKeys, type ReplaceKeysOptions } from "./archive/replace-keys.js";
export type { Proof } from "./archive/seal-check.js";
export { type StreamOptions, Writer, type WriterOptions } from "./archive/writer.js";
export { type ErrorCode, EstreamError } from "./errors.js";
export { fingerprintOf as fingerprint, type KeyInput, loadKeys } from "./keys/load.js";
