import { expand } from "brace-expansion";
import { EstreamError } from "../../errors.js";
import { quote } from "../../text/escape.js";
import { compileWildcard } from "./wildcard.js";

const MAX_EXPANSIONS = 10_000;
/** No file system has longer names, and normalizing a run of accents takes quadratic time. */
const MAX_COMPOSED_LENGTH = 1024;

/** The form in which names are compared. A Mac may store "ô" as "o" and an accent. */
export function composed(text: string): string {
  const mayChange = text.length <= MAX_COMPOSED_LENGTH && /[\u0300-\uffff]/.test(text);
  return mayChange ? text.normalize("NFC") : text;
}

class Node<T> {
  // Most nodes of a long list are leaves, so the maps are made on first use.
  named: Map<string, Node<T>> | undefined;
  wild: Map<string, { test: (name: string) => boolean; next: Node<T> }> | undefined;
  /** The node after a `**`. It matches any number of steps. */
  anyDepth: Node<T> | undefined;
  readonly values: T[] = [];

  constructor(readonly repeats = false) {}
}

function enter<T>(node: Node<T> | undefined, nodes: Set<Node<T>>): void {
  for (let next = node; next; next = next.anyDepth) nodes.add(next);
}

/** A trie of globs, by path step. Matching is no slower for holding many literal names. */
export class GlobSet<T> {
  private readonly root = new Node<T>();

  add(steps: string[], value: T): void {
    let node = this.root;
    for (const step of steps) node = this.child(node, composed(step));
    node.values.push(value);
  }

  /** Calls `visit` with the matches for each leading part of `steps`, until it returns true. */
  match(steps: string[], visit: (values: T[], depth: number) => boolean): void {
    let nodes = new Set<Node<T>>();
    enter(this.root, nodes);
    for (let depth = 0; depth < steps.length && nodes.size > 0; depth++) {
      const step = composed(steps[depth]);
      const reached = new Set<Node<T>>();
      for (const node of nodes) {
        if (node.repeats) enter(node, reached);
        enter(node.named?.get(step), reached);
        if (!node.wild) continue;
        for (const { test, next } of node.wild.values()) if (test(step)) enter(next, reached);
      }
      nodes = reached;
      const values: T[] = [];
      for (const node of nodes) for (const value of node.values) values.push(value);
      if (values.length > 0 && visit(values, depth)) return;
    }
  }

  private child(node: Node<T>, step: string): Node<T> {
    if (step === "**") return (node.anyDepth ??= new Node(true));
    const test = compileWildcard(step);
    if (typeof test === "string") {
      node.named ??= new Map();
      if (!node.named.has(test)) node.named.set(test, new Node());
      return node.named.get(test)!;
    }
    node.wild ??= new Map();
    if (!node.wild.has(step)) node.wild.set(step, { test, next: new Node() });
    return node.wild.get(step)!.next;
  }
}

/** The glob itself, and what a shell would make of its braces. */
export function withBracesExpanded(glob: string): string[] {
  if (!glob.includes("{")) return [glob];
  const expanded = expand(glob, { max: MAX_EXPANSIONS + 1 });
  if (expanded.length <= MAX_EXPANSIONS) return [...new Set([glob, ...expanded])];
  throw new EstreamError("usage", `the braces in ${quote(glob)} give more than 10,000 names`);
}

/** On Windows, turns backslashes into slashes, unless they escape [, ], a space, or a first # or !. */
export function withSlashes(glob: string): string {
  return process.platform === "win32"
    ? glob.replace(/^\\[#!]|\\[[\] ]?/g, (found) => (found === "\\" ? "/" : found))
    : glob;
}
