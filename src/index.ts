// The library's public API. Everything that the package exports is listed here.
/// <reference types="node" preserve="true" />
export { type BlockInfo } from "./jobs/inspect.js";
export { inspect, type InspectOptions } from "./jobs/inspect.js";
export type { Recipient } from "./archive/read/keyring.js";
export { type Entry, Reader, type ReaderOptions } from "./archive/read/reader.js";
export type { KeyCounts } from "./archive/rekey/report.js";
export { replaceKeys } from "./jobs/rekey/rekey.js";
export { type ReplaceKeysOptions } from "./archive/rekey/policy.js";
export type { Proof } from "./archive/read/judge-seal.js";
export { type StreamOptions, Writer, type WriterOptions } from "./archive/write/writer.js";
export { type ErrorCode, type ErrorReason, EstreamError } from "./errors.js";
export { fingerprintOf as fingerprint, type KeyInput, loadKeys } from "./keys/select.js";
export type { Progress } from "./jobs/job.js";
export { list, type ListEntry, type ListOptions } from "./jobs/list.js";
export type { PathGroup } from "./jobs/pack/inputs.js";
export { pack, type PackOptions, type PackResult } from "./jobs/pack/pack.js";
export { unpack, type UnpackOptions, type UnpackResult } from "./jobs/unpack/unpack.js";
export { verify, type VerifyOptions, type VerifyResult } from "./jobs/verify.js";
export { type ArchiveInfo, info, type InfoOptions } from "./jobs/info.js";
export { rekey, type RekeyOptions } from "./jobs/rekey/rekey.js";
export { type RekeyResult } from "./jobs/rekey/summary.js";
