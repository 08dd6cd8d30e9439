/// <reference types="node" preserve="true" />
export { type BlockInfo } from "./jobs/inspect.js";
export { inspect, type InspectOptions } from "./jobs/inspect.js";
export type { Recipient } from "./archive/read/keyring.js";
export { type Entry, Reader, type ReaderOptions } from "./archive/read/reader.js";
export type { KeyCounts } from "./archive/rekey/report.js";
export { replaceKeys } from "./jobs/rekey.js";
export { type ReplaceKeysOptions } from "./archive/rekey/policy.js";
export type { Proof } from "./archive/read/seal-check.js";
export { type StreamOptions, Writer, type WriterOptions } from "./archive/write/writer.js";
export { type ErrorCode, EstreamError } from "./errors.js";
export { fingerprintOf as fingerprint, type KeyInput, loadKeys } from "./keys/select.js";
export type { Progress } from "./jobs/job.js";
export { list, type ListEntry, type ListOptions } from "./jobs/list.js";
export { pack, type PackOptions } from "./jobs/pack/pack.js";
export { unpack, type UnpackOptions } from "./jobs/unpack/unpack.js";
export { verify, type VerifyOptions, type VerifyResult } from "./jobs/verify.js";
