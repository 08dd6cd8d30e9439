import { expand } from "brace-expansion";
import { EstreamError } from "../../errors.js";
import { quote } from "../../text/escape.js";
import { compileWildcard } from "./wildcard.js";

const MAX_EXPANSIONS = 10_000;

class Node<T> {
  readonly named = new Map<string, Node<T>>();
  readonly wild = new Map<string, { test: (name: string) => boolean; next: Node<T> }>();
  /** Where `**` leads. That node takes any step and stays. */
  anyDepth: Node<T> | undefined;
  readonly values: T[] = [];

  constructor(readonly repeats = false) {}
}

function enter<T>(node: Node<T> | undefined, nodes: Set<Node<T>>): void {
  for (let next = node; next; next = next.anyDepth) nodes.add(next);
}

/** Many globs as one tree of their steps, so that plain names cost the same however many there are. */
export class GlobSet<T> {
  private readonly root = new Node<T>();

  add(steps: string[], value: T): void {
    let node = this.root;
    for (const step of steps) node = this.child(node, step);
    node.values.push(value);
  }

  /** Gives `visit` the globs that match each of a name's folders and then itself, until it says stop. */
  match(steps: string[], visit: (values: T[], depth: number) => boolean): void {
    let nodes = new Set<Node<T>>();
    enter(this.root, nodes);
    for (let depth = 0; depth < steps.length && nodes.size > 0; depth++) {
      const step = steps[depth];
      const reached = new Set<Node<T>>();
      for (const node of nodes) {
        if (node.repeats) enter(node, reached);
        enter(node.named.get(step), reached);
        for (const { test, next } of node.wild.values()) if (test(step)) enter(next, reached);
      }
      nodes = reached;
      for (const { values } of nodes) {
        if (values.length === 0) continue;
        if (
          visit(
            [...nodes].flatMap((node) => node.values),
            depth,
          )
        )
          return;
        break;
      }
    }
  }

  private child(node: Node<T>, step: string): Node<T> {
    if (step === "**") return (node.anyDepth ??= new Node(true));
    const test = compileWildcard(step);
    if (typeof test === "string") {
      if (!node.named.has(test)) node.named.set(test, new Node());
      return node.named.get(test)!;
    }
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

/** On Windows a backslash parts the steps of a path, unless it escapes what only a rule would. */
export function withSlashes(glob: string): string {
  return process.platform === "win32"
    ? glob.replace(/^\\[#!]|\\[[\] ]?/g, (found) => (found === "\\" ? "/" : found))
    : glob;
}
