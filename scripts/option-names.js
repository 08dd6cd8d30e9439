// Runs after tsc. Types are gone at run time, yet the library must refuse unknown options. So this
// lists the members of each options interface, which stays the only declaration of an option.
import { writeFileSync } from "node:fs";
import ts from "typescript";

const FILES = ["dist/index.d.ts", "dist/keys/recipients.d.ts"];
const program = ts.createProgram(FILES, { module: ts.ModuleKind.NodeNext, lib: ["lib.es5.d.ts"] });
const checker = program.getTypeChecker();
const membersOf = (symbol) =>
  checker.getPropertiesOfType(checker.getDeclaredTypeOfSymbol(symbol)).map(({ name }) => name);

const entries = FILES.map((file) => checker.getSymbolAtLocation(program.getSourceFile(file)))
  .flatMap((module) => checker.getExportsOfModule(module))
  .filter(({ name }) => /Options$|^OtherRecipients$/.test(name))
  .map((symbol) => [symbol.name, membersOf(symbol)]);
writeFileSync(
  "dist/archive/option-names.js",
  `export const OPTION_NAMES = ${JSON.stringify(Object.fromEntries(entries))};\n`,
);
