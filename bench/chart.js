// Draws the chart of docs/performance.md from that page's own tables, so the two always agree.
const WORKS = [
  "1 GiB pack",
  "1 GiB unpack",
  "1 GiB verify",
  "15,000 files, pack",
  "15,000 files, unpack",
  "130,000 files, pack",
  "130,000 files, unpack",
];
const COLOURS = { estream: "#0969da", Go: "#8c959f", age: "#c8d1da", "tar with age": "#c8d1da" };
const [WIDTH, LEFT, LONGEST, ROW] = [720, 170, 380, 18];

/** The seconds that estream and each rival took for `work`. */
function timesOf(page, work) {
  const times = new Map();
  for (const line of page.split("\n")) {
    const [, name, ours, against = ""] = line.split("|").map((cell) => cell.trim());
    const [, rival, theirs] = /^(.*) ([\d.]+) s$/.exec(against) ?? [];
    if (name === work && rival in COLOURS)
      times.set("estream", parseFloat(ours)).set(rival, Number(theirs));
  }
  return times;
}

export function drawChart(page) {
  const text = (x, y, words, more = "") => `<text x="${x}" y="${y + 13}"${more}>${words}</text>`;
  const title = "Seconds, with files in memory. Shorter is better; each group has its own scale.";
  const shapes = [text(12, 10, title, ' font-weight="bold"')];
  let y = 40;
  for (const work of WORKS) {
    const times = timesOf(page, work);
    if (times.size === 0) continue;
    shapes.push(text(12, y, work));
    for (const [name, seconds] of times) {
      const width = Math.round((LONGEST * seconds) / Math.max(...times.values()));
      shapes.push(
        `<rect x="${LEFT}" y="${y + 1}" width="${width}" height="${ROW - 3}" fill="${COLOURS[name]}"/>`,
        text(LEFT + width + 6, y, `${seconds.toFixed(2)} ${name}`),
      );
      y += ROW;
    }
    y += 12;
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" viewBox="0 0 ${WIDTH} ${y}" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="${WIDTH}" height="${y}" fill="#fff"/>
${shapes.join("\n")}
</svg>
`;
}
