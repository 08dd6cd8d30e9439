import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

// From the top down. A layer may import only the ones after it.
const LAYERS = ["cli", "files", "archive", "keys", "crypto", "minlz", "format", "io", "text"];

export default defineConfig(
  { ignores: ["dist", "native/build"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ["test/**/*.ts"], extends: [typescript.configs.recommended] },
  {
    files: ["src/**/*.ts"],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
    },
  },
  LAYERS.slice(1).map((layer, index) => ({
    files: [`src/${layer}/**`],
    rules: {
      "no-restricted-imports": [
        "error",
        {
          patterns: [...LAYERS.slice(0, index + 1).map((above) => `../${above}/*`), "../index.js"],
        },
      ],
    },
  })),
);
