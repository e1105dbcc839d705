// npm run bench:count: what one tunnel and one message make and call, beside a bare relay. Counts repeat where times do not.

import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import { parse } from "acorn";
import { full } from "acorn-walk";
import { BINARIES, BUNDLE, cleanEnvironment, commandFor, ROOT, type RuntimeName } from "../scripts/runtimes.ts";
import { compileLoad } from "./measures.ts";
import { BARE, freePort, ownFlags, untilListening } from "./products.ts";

type Counts = Record<string, number>;
type Load = () => number;

const PROXIES = {
  Underpass: { script: process.argv[2] ?? BUNDLE, args: ownFlags },
  bare: { script: BARE, args: (port: number) => [String(port)] },
};
const UNITS = { "One tunnel": "setup", "One round trip": "ping" };
const RUNTIMES: Record<string, RuntimeName> = { Node: "node24", Deno: "deno", Bun: "bun" };

/** The same program, which also counts each function expression that it evaluates. */
function countingClosures(source: string): string {
  const insertions: [at: number, text: string][] = [];
  full(parse(source, { ecmaVersion: "latest", sourceType: "module" }), ({ type, start, end }) => {
    // A method is a function expression too, but begins at its parameters.
    if (type === "ArrowFunctionExpression" || type === "FunctionExpression" && source[start] !== "(") {
      insertions.push([start, "(globalThis.counts.Closures++, "], [end, ")"]);
    }
  });
  insertions.sort(([a], [b]) => a - b);
  return insertions.map(([at, text], index) => source.slice(insertions[index - 1]?.[0] ?? 0, at) + text).join("") +
    source.slice(insertions.at(-1)![0]);
}

async function inJavaScript(proxy: ChildProcess, load: Load): Promise<Counts> {
  const report = (): Promise<Counts> => {
    proxy.kill("SIGUSR2");
    return once(proxy.stdout!, "data").then(([line]) => JSON.parse(line));
  };
  const [before, done, after] = [await report(), load(), await report()];
  return Object.fromEntries(Object.keys(after).map((name) => [name, (after[name] - before[name]) / done]));
}

async function systemCalls(proxy: ChildProcess, load: Load): Promise<number> {
  const strace = spawn("strace", ["-f", "-c", "-U", "calls", "-p", String(proxy.pid)]);
  let summary = "";
  await once(strace.stderr.on("data", (text) => summary += text), "data");
  const done = load();
  strace.kill();
  await once(strace, "close");
  return Number(/(\d+) total/.exec(summary)![1]) / done;
}

async function measure<T>(
  command: (port: number) => string[],
  { mode, count }: { mode: string; count: (proxy: ChildProcess, load: Load) => Promise<T> },
): Promise<T> {
  const port = await freePort();
  const [program, ...args] = command(port);
  const proxy = spawn(program, args, { env: cleanEnvironment(), stdio: ["ignore", "pipe", "ignore"] });
  const load = (): number =>
    JSON.parse(execFileSync(`${scratch}/tunnel-load`, [mode, String(port), "32", "1"], { encoding: "utf8" })).done;
  try {
    await untilListening(program, proxy, port);
    load();
    return await count(proxy, load);
  } finally {
    proxy.kill("SIGKILL");
  }
}

const scratch = mkdtempSync(`${tmpdir()}/underpass-bench-`);
const columns: Record<string, Counts> = {};
try {
  compileLoad(scratch);
  for (const [unit, mode] of Object.entries(UNITS)) {
    for (const [name, { script, args }] of Object.entries(PROXIES)) {
      writeFileSync(`${scratch}/counting.mjs`, countingClosures(readFileSync(script, "utf8")));
      const counting = [BINARIES.node24, "--import", `${ROOT}bench/loads/counter.mjs`, `${scratch}/counting.mjs`];
      const counts = await measure((port) => [...counting, ...args(port)], { mode, count: inJavaScript });
      for (const [label, runtime] of Object.entries(RUNTIMES)) {
        const command = (port: number): string[] => [...commandFor(runtime, script), ...args(port)];
        counts[`System calls, ${label}`] = await measure(command, { mode, count: systemCalls });
      }
      columns[name === "bare" ? `${unit}, bare` : unit] = counts;
    }
  }
} finally {
  rmSync(scratch, { recursive: true });
}

console.log(`| Count | ${Object.keys(columns).join(" | ")} |\n| --- |${" --: |".repeat(4)}`);
for (const row of Object.keys(columns["One tunnel"])) {
  console.log(`| ${row} | ${Object.values(columns).map((counts) => counts[row].toFixed(1)).join(" | ")} |`);
}
