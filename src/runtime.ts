// Helpers that load modules and native code only when they are first needed. Loading modules takes
// most of the time of a short command.
import type * as childProcess from "node:child_process";
import { createRequire } from "node:module";
import type * as net from "node:net";
import type * as threads from "node:worker_threads";

/** Returns a function that calls `create` on first use, and returns the same value from then on. */
export function lazy<T>(create: () => T): () => T {
  let made: { value: T } | undefined;
  return () => (made ??= { value: create() }).value;
}

// If an application bundles this library as CommonJS, `import.meta.url` is undefined, so we fall
// back on `__filename`.
const ownRequire = lazy(() => createRequire(import.meta.url ?? __filename));

/**
 * Returns a function that loads a module synchronously on first use. Bundlers cannot see such a
 * dependency and will leave it out, so use this only for Node's built-in modules and for optional
 * ones.
 */
export function lazyRequire<T>(specifier: string): () => T {
  return lazy(() => ownRequire()(specifier) as T);
}

/**
 * Returns the path of a module, or undefined if it cannot be found, as happens when an application
 * has bundled this library.
 */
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
 * Loads a native addon and returns its exports. All symbols are resolved at once, so that if this
 * version of Node lacks one, the load throws instead of a later call crashing the process.
 */
export function loadAddon(path: string): unknown {
  const RTLD_NOW = 2;
  const module = { exports: {} };
  process.dlopen(module, path, RTLD_NOW);
  return module.exports;
}

/**
 * Returns false under Deno and Bun. They imitate Node's modules, but their file descriptors may be
 * internal numbers that cannot be passed to another thread or to the system.
 */
export function isNode(): boolean {
  return !("deno" in process.versions || "bun" in process.versions);
}
