import { bun } from "./bun/runtime.ts";
import { deno } from "./deno/runtime.ts";
import { node } from "./node/runtime.ts";
import type { Runtime } from "./runtime.ts";

/** The adapter for the runtime that is running. */
export const runtime: Runtime = "Deno" in globalThis ? deno : "Bun" in globalThis ? bun : node;
