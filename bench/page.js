import { readFileSync, writeFileSync } from "node:fs";
import { format, resolveConfig } from "prettier";
import { drawChart } from "./chart.js";

const PAGE = new URL("../docs/performance.md", import.meta.url);
const CHART = new URL("../docs/performance.svg", import.meta.url);

/** Puts a workload's output between its two comments in the page, and draws the chart again. */
export async function updatePage(workload, output) {
  const [opening, closing] = [`<!-- ${workload} -->`, `<!-- end of ${workload} -->`];
  const old = readFileSync(PAGE, "utf8");
  const [start, end] = [old.indexOf(opening), old.indexOf(closing)];
  if (start < 0 || end < start) throw new Error(`docs/performance.md has no place for ${workload}`);
  const page = `${old.slice(0, start)}${opening}\n${output}\n\n${old.slice(end)}`;
  writeFileSync(PAGE, await format(page, { ...(await resolveConfig(PAGE)), parser: "markdown" }));
  writeFileSync(CHART, drawChart(page));
}
