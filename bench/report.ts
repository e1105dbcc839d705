import type { Sample, Workload } from "./measures.ts";

/** The samples of each product, for one workload. */
export interface Result {
  workload: Workload;
  samples: Map<string, Sample[]>;
}

const COLOURS = ["#6b7280", "#9ca3af", "#b3b9c3", "#cbd0d8", "#3c873a", "#2f6fde", "#e0822f"];

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[sorted.length - 1 >> 1] + sorted[sorted.length >> 1]) / 2;
}

function valueOf({ samples }: Result, product: string): number {
  return median(samples.get(product)?.map(({ value }) => value) ?? []);
}

function figure(value: number): string {
  return value.toLocaleString("en", { maximumSignificantDigits: 3 });
}

function table(results: Result[], heading: string, cell: (result: Result, product: string) => string): string {
  const products = [...new Set(results.flatMap(({ samples }) => [...samples.keys()]))];
  return [
    [heading, ...products],
    ["---", ...products.map(() => "--:")],
    ...results.map((
      result,
    ) => [
      result.workload.name,
      ...products.map((product) => result.samples.has(product) ? cell(result, product) : ""),
    ]),
  ].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

/** Ratios are to Squid; where it did not run, to the row that a workload names. */
export function tables(results: Result[]): string {
  const medians = table(results, "Median (ratio)", (result, product) => {
    const { workload: { unit }, samples } = result;
    const value = valueOf(result, product);
    const reference = results.find(({ workload }) => workload.name === result.workload.against);
    const isBase = samples.has("Squid") ? product === "Squid" : !reference;
    const base = samples.has("Squid") ? valueOf(result, "Squid") : valueOf(reference ?? result, product);
    return isBase ? `${figure(value)} ${unit}` : `${figure(value)} (${(value / base).toFixed(2)})`;
  });
  const details = table(results, "CPU seconds; spread of rounds; errors", (result, product) => {
    const samples = result.samples.get(product)!;
    const values = samples.map(({ value }) => value);
    const spread = Math.round((Math.max(...values) - Math.min(...values)) / valueOf(result, product) * 100);
    const errors = samples.reduce((sum, { errors }) => sum + errors, 0);
    return `${median(samples.map(({ cpuSeconds }) => cpuSeconds)).toFixed(1)}; ${spread}%; ${errors}`;
  });
  return `${medians}\n\n${details}`;
}

/** Bars of each product's ratio to Squid, one group for each workload. */
export function chart(results: Result[]): string {
  const ratio = (result: Result, product: string): number => valueOf(result, product) / valueOf(result, "Squid");
  const proxies = [...results[0].samples.keys()].filter((name) => !name.startsWith("Bare"));
  const largest = Math.max(...results.flatMap((result) => proxies.map((name) => ratio(result, name))));
  const parts: string[] = [];
  let y = 0;
  for (const result of results) {
    const { name, lowerIsBetter } = result.workload;
    parts.push(
      `<text x="12" y="${y += 26}" font-weight="bold">${name} (${lowerIsBetter ? "less" : "more"} is better)</text>`,
    );
    proxies.forEach((product, index) => {
      const width = Math.round(ratio(result, product) / largest * 440);
      parts.push(
        `<text x="140" y="${y += 16}" text-anchor="end">${index > 3 ? "Underpass, " : ""}${product}</text>`,
        `<rect x="146" y="${y - 11}" width="${width}" height="13" fill="${COLOURS[index]}"/>`,
        `<text x="${width + 152}" y="${y}">${ratio(result, product).toFixed(2)}</text>`,
      );
    });
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="640" height="${
    y + 14
  }" font-family="sans-serif" font-size="12">
<title>Ratios to Squid</title><rect width="100%" height="100%" fill="#fff"/>\n${parts.join("\n")}\n</svg>\n`;
}
