import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { hashSync } from "bcryptjs";
import { ROOT } from "../scripts/runtimes.ts";
import type { Running } from "./products.ts";

const LOAD_CORE = "1";
/** The same for every product. On one core, compiling the path of a new tunnel takes the JITs about this long. */
const WARM_UP_SECONDS: Record<string, number> = { down: 1, up: 1, ping: 4, setup: 10 };
/** Between the last tunnel's opening and the reading of memory. No collection is forced. */
const SETTLE_SECONDS = 5;

export interface Sample {
  value: number;
  errors: number;
  cpuSeconds: number;
}

export interface Context {
  scratch: string;
  seconds: number;
}

export interface Workload {
  name: string;
  set: "main" | "growth" | "cost";
  unit: string;
  lowerIsBetter?: boolean;
  /** For Underpass; a workload that has them is not run on the peers. */
  flags?: (scratch: string) => string[];
  measure(proxy: Running, context: Context): Promise<Sample>;
}

export function prepareScratch(scratch: string): void {
  execFileSync("cc", ["-O2", "-o", `${scratch}/tunnel-load`, `${ROOT}bench/tunnel-load.c`]);
  writeFileSync(`${scratch}/users`, `bench:${hashSync("bench", 10)}\n`);
  const lines = Array.from(
    { length: 200_000 },
    (_, i) =>
      i % 10
        ? `${i % 3 ? "" : "."}host${i}.list${i % 997}.test`
        : `10.${i >> 16}.${i >> 8 & 255}.${i & 255}/${30 + i % 3}`,
  );
  writeFileSync(`${scratch}/deny.txt`, lines.join("\n"));
}

async function load(
  args: (string | number)[],
  { scratch, env }: { scratch: string; env?: object },
): Promise<{ done: number; perSecond: number; errors: number; stop(): Promise<unknown> }> {
  const child = spawn("taskset", ["-c", LOAD_CORE, `${scratch}/tunnel-load`, ...args.map(String)], {
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const closed = once(child, "close");
  const [line] = await Promise.race([once(child.stdout, "data"), closed]);
  if (!String(line).startsWith("{")) throw new Error("the load generator failed");
  return { ...JSON.parse(String(line)), stop: () => (child.kill(), closed) };
}

function rate(mode: string, tunnels: number, env?: object): Pick<Workload, "unit" | "measure"> {
  const isBulk = mode === "down" || mode === "up";
  return {
    unit: isBulk ? "MB/s" : "/s",
    async measure(proxy, { scratch, seconds }) {
      const warmUp = await load([mode, proxy.port, tunnels, WARM_UP_SECONDS[mode]], { scratch, env });
      await warmUp.stop();
      const before = proxy.cpuSeconds();
      const { perSecond, errors, stop } = await load([mode, proxy.port, tunnels, seconds], { scratch, env });
      const cpuSeconds = proxy.cpuSeconds() - before;
      await stop();
      return { value: perSecond / (isBulk ? 1e6 : 1), errors: errors + warmUp.errors, cpuSeconds };
    },
  };
}

function memory(
  mode: string,
  tunnels: number,
  settleSeconds = SETTLE_SECONDS,
): Pick<Workload, "unit" | "lowerIsBetter" | "measure"> {
  return {
    unit: "kB",
    lowerIsBetter: true,
    async measure(proxy, { scratch }) {
      await (await load(["idle", proxy.port, 1, 0], { scratch })).stop();
      const [before, cpuBefore] = [proxy.residentKb(), proxy.cpuSeconds()];
      const { done, stop } = await load([mode, proxy.port, tunnels, settleSeconds + 5], { scratch });
      await sleep(settleSeconds * 1000);
      const sample = { value: (proxy.residentKb() - before) / tunnels, cpuSeconds: proxy.cpuSeconds() - cpuBefore };
      await stop();
      return { ...sample, errors: tunnels - done };
    },
  };
}

function atStart(unit: string, read: (proxy: Running) => number): Pick<Workload, "unit" | "lowerIsBetter" | "measure"> {
  return {
    unit,
    lowerIsBetter: true,
    measure: (proxy) => sleep(500).then(() => ({ value: read(proxy), errors: 0, cpuSeconds: proxy.cpuSeconds() })),
  };
}

const BY_NAME = { LOAD_HOST: "www.bench.test" };
const RESOLVE = ["--resolve", "www.bench.test=127.0.0.1"];
const withList = (scratch: string): string[] => [...RESOLVE, "--deny-file", `${scratch}/deny.txt`];

export const WORKLOADS: Workload[] = [
  { set: "main", name: "Download, 4 tunnels", ...rate("down", 4) },
  { set: "main", name: "Upload, 4 tunnels", ...rate("up", 4) },
  { set: "main", name: "64-byte round trips, 32 tunnels", ...rate("ping", 32) },
  { set: "main", name: "New tunnels, 32 at a time", ...rate("setup", 32) },
  { set: "main", name: "Memory per idle tunnel, 5,000 open", ...memory("idle", 5000) },

  { set: "growth", name: "Download, 40 tunnels", ...rate("down", 40) },
  { set: "growth", name: "Download, 400 tunnels", ...rate("down", 400) },
  { set: "growth", name: "Memory per idle tunnel, 500 open", ...memory("idle", 500) },
  { set: "growth", name: "Memory per idle tunnel, 5,000 open, after 30 s", ...memory("idle", 5000, 30) },
  { set: "growth", name: "Memory after a 1 MiB burst, 500 open", ...memory("burst", 500) },
  { set: "growth", name: "Memory after a 1 MiB burst, 5,000 open", ...memory("burst", 5000) },
  { set: "growth", name: "Memory per stalled reader, 500 open", ...memory("stall", 500) },
  { set: "growth", name: "Start-up", ...atStart("ms", (proxy) => proxy.startupMs) },
  { set: "growth", name: "Base memory", ...atStart("MB", (proxy) => proxy.residentKb() / 1000) },

  { set: "cost", name: "New tunnels to a name", flags: () => RESOLVE, ...rate("setup", 32, BY_NAME) },
  { set: "cost", name: "With JSON logging", flags: () => [...RESOLVE, "--log", "json"], ...rate("setup", 32, BY_NAME) },
  {
    set: "cost",
    name: "With a bcrypt login",
    flags: (scratch) => [...RESOLVE, "--htpasswd", `${scratch}/users`],
    ...rate("setup", 32, { ...BY_NAME, LOAD_FIELD: `Proxy-Authorization: Basic ${btoa("bench:bench")}` }),
  },
  { set: "cost", name: "With a 200,000-line deny list", flags: withList, ...rate("setup", 32, BY_NAME) },
  { set: "cost", name: "Start-up with that list", flags: withList, ...atStart("ms", (proxy) => proxy.startupMs) },
];
