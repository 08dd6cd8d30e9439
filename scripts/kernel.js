// Builds the kernel for this machine, with $CC or cc. The build goes on without one, because estream
// then uses its portable cipher.
import fs from "node:fs";
import { kernelFileName } from "../dist/package-files.js";
import { compileKernel, KERNEL_SOURCES } from "./compile-kernel.js";

const output = `native/build/${kernelFileName()}`;
const modified = (path) => fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (KERNEL_SOURCES.some((source) => modified(source) >= modified(output))) {
  try {
    compileKernel((process.env.CC || "cc").trim().split(/\s+/), process.platform, output);
  } catch (error) {
    // A kernel from older source must not be used or packed with this source.
    fs.rmSync(output, { force: true });
    console.warn(`${error.message}\nestream: no kernel was built, so the portable cipher is used`);
  }
}
