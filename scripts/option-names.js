// Types are gone at run time, yet the library must refuse unknown options. So this lists the
// members of each options interface, which stays the only declaration of an option.
import { rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";

// An import would first search all 9 MB of it for the names that it exports.
const ts = createRequire(import.meta.url)("typescript");

const FILES = ["src/index.ts", "src/keys/recipients.ts"];
// No option comes from a package, and their types would take seconds to read.
const program = ts.createProgram(ts.sys.readDirectory("src", [".ts"]), {
  module: ts.ModuleKind.NodeNext,
  lib: ["lib.es5.d.ts"],
  noResolve: true,
});
const checker = program.getTypeChecker();
const membersOf = (symbol) =>
  checker.getPropertiesOfType(checker.getDeclaredTypeOfSymbol(symbol)).map(({ name }) => name);

const entries = FILES.map((file) => checker.getSymbolAtLocation(program.getSourceFile(file)))
  .flatMap((module) => checker.getExportsOfModule(module))
  .filter(({ name }) => /Options$|^OtherRecipients$|^PathGroup$/.test(name))
  .map((symbol) => [symbol.name, membersOf(symbol)]);
writeFileSync(
  "dist/archive/option-names.js",
  `export const OPTION_NAMES = ${JSON.stringify(Object.fromEntries(entries))};\n`,
);
// That map describes the module which this one replaces.
rmSync("dist/archive/option-names.js.map", { force: true });
