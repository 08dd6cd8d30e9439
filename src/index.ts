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
export type { Progress } from "./jobs/job.js";
export { list, type ListEntry, type ListOptions } from "./jobs/list.js";
export { pack, type PackOptions } from "./jobs/pack.js";
export { unpack, type UnpackOptions } from "./jobs/unpack.js";
export { verify, type VerifyOptions, type VerifyResult } from "./jobs/verify.js";
