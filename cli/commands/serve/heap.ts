import { createRequire } from "node:module";
import process from "node:process";
import { variable } from "../../system/variables.ts";

/**
 * Node lets its young heap grow to 100 MB and keeps it while tunnels idle, and lets garbage grow to several times what
 * is live. Holding both down halves the memory, for about a tenth fewer new tunnels a second. An operator's own choice wins.
 */
export function keepHeapSmall(): void {
  if ("Deno" in globalThis || "Bun" in globalThis) return;
  if (/semi.space|heap.growing/.test(`${process.execArgv} ${variable("NODE_OPTIONS")}`)) return;
  createRequire(import.meta.url)("node:v8").setFlagsFromString(
    "--semi-space-growth-factor=1 --heap-growing-percent=60",
  );
}
