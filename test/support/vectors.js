import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

export const vectorPath = (file) => fileURLToPath(new URL(`../vectors/${file}`, import.meta.url));
export const vector = (name) => readFileSync(vectorPath(`${name}.estream`));
export const cases = JSON.parse(readFileSync(vectorPath("cases.json"), "utf8"));
