// An ESLint rule. The usual plugins ignore imports of types, which tangle the source just as much.
import { existsSync, readFileSync } from "node:fs";
import { dirname, relative, resolve } from "node:path";
import ts from "typescript";

const known = new Map();

function importsIn(file, text) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith("."))
    .map(({ fileName, pos }) => [resolve(dirname(file), fileName.replace(/\.js$/, ".ts")), pos])
    .filter(([path]) => existsSync(path));
}

/** A chain of imports that leads from `file` to `goal`, if there is one. */
function chain(file, goal, seen = new Set()) {
  if (file === goal) return [file];
  if (seen.has(file)) return undefined;
  seen.add(file);
  if (!known.has(file)) known.set(file, importsIn(file, readFileSync(file, "utf8")));
  for (const [next] of known.get(file)) {
    const rest = chain(next, goal, seen);
    if (rest) return [file, ...rest];
  }
  return undefined;
}

export default {
  create: (context) => ({
    Program() {
      const { cwd, filename, sourceCode } = context;
      known.set(filename, importsIn(filename, sourceCode.text));
      for (const [file, position] of known.get(filename)) {
        const cycle = chain(file, filename)?.map((path) => relative(cwd, path));
        const loc = sourceCode.getLocFromIndex(position);
        if (cycle) context.report({ loc, message: `Import cycle: ${cycle.join(" -> ")}` });
      }
    },
  }),
};
