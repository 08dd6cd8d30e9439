import type * as childProcess from "node:child_process";
import { createRequire } from "node:module";
import type * as net from "node:net";
import type * as crc from "@node-rs/crc32";

/** Computes a value on first use, so that a command pays only for what it touches. */
export function lazy<T>(create: () => T): () => T {
  let made: { value: T } | undefined;
  return () => (made ??= { value: create() }).value;
}

/** Loads a package, or a file relative to `dist/`, on first use and without a promise. */
export function lazyRequire<T>(specifier: string): () => T {
  return lazy(() => createRequire(import.meta.url)(specifier) as T);
}

export const loadCrc = lazyRequire<typeof crc>("@node-rs/crc32");
export const loadChildProcess = lazyRequire<typeof childProcess>("node:child_process");
export const loadNet = lazyRequire<typeof net>("node:net");

/** The path of a file relative to `dist/`. */
export function resolveInDist(specifier: string): string {
  return createRequire(import.meta.url).resolve(specifier);
}
