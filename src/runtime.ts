// Loads modules only when they are first needed, because loading is most of a short command's time.
import type * as childProcess from "node:child_process";
import { createRequire } from "node:module";
import type * as net from "node:net";
import type * as threads from "node:worker_threads";

/** Computes a value on first use, so that a command pays only for what it touches. */
export function lazy<T>(create: () => T): () => T {
  let made: { value: T } | undefined;
  return () => (made ??= { value: create() }).value;
}

// An application that bundles us as CommonJS has no import.meta.
const ownRequire = lazy(() => createRequire(import.meta.url ?? __filename));

/**
 * Loads a module on first use and without a promise. A bundler does not see this, so it suits only
 * Node's own modules and what we can do without.
 */
export function lazyRequire<T>(specifier: string): () => T {
  return lazy(() => ownRequire()(specifier) as T);
}

/** Undefined if it is not to be found, as in an application's bundle. */
export function resolveModule(specifier: string): string | undefined {
  try {
    return ownRequire().resolve(specifier);
  } catch {
    return undefined;
  }
}

export const loadChildProcess = lazyRequire<typeof childProcess>("node:child_process");
export const loadNet = lazyRequire<typeof net>("node:net");
export const loadThreads = lazyRequire<typeof threads>("node:worker_threads");

/**
 * Loads native code from a file. Every symbol is bound at once, so that a Node which lacks one of them
 * makes this throw, and does not crash at some later call.
 */
export function loadAddon(path: string): unknown {
  const RTLD_NOW = 2;
  const module = { exports: {} };
  process.dlopen(module, path, RTLD_NOW);
  return module.exports;
}

/**
 * Deno and Bun imitate Node's modules. But a descriptor of theirs may be a private number, which
 * means nothing to another thread or to the system.
 */
export function isNode(): boolean {
  return !("deno" in process.versions || "bun" in process.versions);
}
