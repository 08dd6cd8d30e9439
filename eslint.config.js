import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";
import noImportCycles from "./scripts/no-import-cycles.js";

// From the top down. A layer may import only the ones after it.
const LAYERS = [
  "cli",
  "jobs",
  "tree",
  "store",
  "system",
  "archive",
  "keys",
  "format",
  "codec",
  "threads",
  "io",
  "text",
];

export default defineConfig(
  { ignores: ["coverage", "dist", "native/build", "release"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ["test/**/*.ts"], extends: [typescript.configs.recommended] },
  {
    files: ["src/**/*.ts"],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { local: { rules: { "no-import-cycles": noImportCycles } } },
    rules: {
      "local/no-import-cycles": "error",
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
    },
  },
  LAYERS.slice(1).map((layer, index) => {
    const above = LAYERS.slice(0, index + 1).join("|");
    const patterns = [
      { regex: `^(\\.\\./)+((${above})/|index\\.js)`, message: "No import points up." },
    ];
    return {
      files: [`src/${layer}/**`],
      rules: { "no-restricted-imports": ["error", { patterns }] },
    };
  }),
  {
    // The library prints nothing, and leaves signals and the exit to its application.
    files: ["src/**/*.ts"],
    ignores: ["src/cli/**"],
    rules: {
      "no-console": "error",
      "no-restricted-properties": [
        "error",
        ...["exit", "exitCode", "chdir", "umask"].map((property) => ({
          object: "process",
          property,
        })),
      ],
    },
  },
);
