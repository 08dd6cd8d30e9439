/**
 * Deno and Bun imitate Node's modules. But a descriptor of theirs may be a private number, which
 * means nothing to another thread or to the system.
 */
export function isNode(): boolean {
  return !("deno" in process.versions || "bun" in process.versions);
}
