import { createRequire } from "node:module";
import process from "node:process";
import { variable } from "./environment.ts";

/**
 * When many tunnels open at once, Node grows its young heap to 100 MB and keeps it while they idle. Holding it at its
 * first size halves the memory for each tunnel, for a few percent of speed. An operator's own choice wins.
 */
export function keepHeapSmall(): void {
  if ("Deno" in globalThis || "Bun" in globalThis) return;
  if (/semi.space/.test(`${process.execArgv} ${variable("NODE_OPTIONS")}`)) return;
  createRequire(import.meta.url)("node:v8").setFlagsFromString("--semi-space-growth-factor=1");
}
