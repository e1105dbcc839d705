// npm run bench -- [--set main|growth|cost|ways|run|ntlm|client] [--rounds N] [--seconds N] [--only PRODUCT] [--row TEXT] [--chart FILE]

import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { cpus, release, tmpdir } from "node:os";
import process from "node:process";
import { parseArgs } from "node:util";
import { versionOf } from "../scripts/runtimes.ts";
import { prepareScratch } from "./measures.ts";
import { launch, PRODUCTS } from "./products.ts";
import { chart, type Result, tables } from "./report.ts";
import { WORKLOADS } from "./workloads.ts";

const { values: { set, rounds, seconds, only, row, chart: chartPath } } = parseArgs({
  options: {
    set: { type: "string", default: "main" },
    rounds: { type: "string", default: "3" },
    seconds: { type: "string", default: "3" },
    only: { type: "string", multiple: true },
    row: { type: "string", multiple: true },
    chart: { type: "string" },
  },
});

const results: Result[] = WORKLOADS
  .filter((workload) => workload.set === set && (!row || row.some((text) => workload.name.includes(text))))
  .map((workload) => ({ workload, samples: new Map() }));
if (results.length === 0) throw new Error("no workload matches --set and --row");
const products = PRODUCTS.filter(({ name }) => !only || only.includes(name));

const scratch = mkdtempSync(`${tmpdir()}/underpass-bench-`);
try {
  prepareScratch(scratch);
  for (let round = 1; round <= Number(rounds); round++) {
    for (const { workload, samples } of results) {
      if (process.stderr.isTTY) console.error(`round ${round}: ${workload.name}`);
      for (
        const product of products.filter(({ runtime, isBare }) =>
          isBare ? workload.hasBare : runtime || !workload.flags
        )
      ) {
        const proxy = await launch(product, scratch, workload.flags?.(scratch));
        const sample = await workload.measure(proxy, { scratch, seconds: Number(seconds) }).finally(proxy.stop);
        samples.set(product.name, [...samples.get(product.name) ?? [], sample]);
      }
    }
  }
} finally {
  rmSync(scratch, { recursive: true });
}

const versions = (["node24", "deno", "bun"] as const).map((runtime) => `${runtime} ${versionOf(runtime)}`);
console.log(
  `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}; ${versions.join(", ")}\n\n${tables(results)}`,
);
if (chartPath) writeFileSync(chartPath, chart(results));
