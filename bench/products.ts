import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { BINARIES, BUNDLE, cleanEnvironment, commandFor, ROOT, type RuntimeName } from "../scripts/runtimes.ts";

/** The load runs on the other core. */
const PROXY_CORE = "0";
const START_TIMEOUT_MS = 30_000;
export const BARE: string = `${ROOT}bench/peers/bare.mjs`;

export interface Product {
  name: string;
  /** Set for Underpass. */
  runtime?: RuntimeName;
  /** It can only carry small messages through tunnels. */
  isBare?: true;
  command(port: number, scratch: string, flags: string[]): string[];
}

export interface Running {
  port: number;
  runtime?: RuntimeName;
  signal(signal: NodeJS.Signals): void;
  startupMs: number;
  cpuSeconds(): number;
  residentKb(): number;
  stop(): Promise<void>;
}

function configured(file: string, port: number, scratch: string): string {
  writeFileSync(
    `${scratch}/${file}`,
    readFileSync(`${ROOT}bench/peers/${file}`, "utf8").replace("@PORT@", String(port)),
  );
  return `${scratch}/${file}`;
}

/** Rules, guard, timeouts and byte counts are on, as they always are. The flags only let the origin be reached. */
export function ownFlags(port: number, flags: string[] = []): string[] {
  return [
    ...["-p", String(port), "--allow-port", "*", "--allow-private", "127.0.0.1"],
    ...flags.includes("--log") ? flags : [...flags, "--log", "none"],
  ];
}

function underpass(name: string, runtime: RuntimeName): Product {
  return {
    name,
    runtime,
    command: (port, _, flags) => [
      ...commandFor(runtime, BUNDLE, flags.length > 0 ? ["--allow-net", "--allow-read"] : undefined),
      ...ownFlags(port, flags),
    ],
  };
}

function bare(name: string, runtime: RuntimeName): Product {
  return { name: `Bare ${name}`, isBare: true, command: (port) => [...commandFor(runtime, BARE), String(port)] };
}

export const PRODUCTS: Product[] = [
  { name: "Squid", command: (port, scratch) => ["squid", "-N", "-f", configured("squid.conf", port, scratch)] },
  {
    name: "tinyproxy",
    command: (port, scratch) => ["tinyproxy", "-d", "-c", configured("tinyproxy.conf", port, scratch)],
  },
  {
    name: "Traffic Server",
    command: (port, scratch) => [
      "env",
      ...readFileSync(configured("trafficserver.env", port, scratch), "utf8").trim().split("\n"),
      ...["LOCAL_STATE_DIR", "LOG_LOGFILE_DIR"].map((name) => `PROXY_CONFIG_${name}=${scratch}`),
      "traffic_server",
    ],
  },
  { name: "proxy-chain", command: (port) => [BINARIES.node24, `${ROOT}bench/peers/proxy_chain.mjs`, String(port)] },
  underpass("Node", "node24"),
  underpass("Deno", "deno"),
  underpass("Bun", "bun"),
  bare("Node", "node24"),
  bare("Deno", "deno"),
  bare("Bun", "bun"),
];

export async function launch(product: Product, scratch: string, flags: string[] = []): Promise<Running> {
  const port = await freePort();
  const startedAt = performance.now();
  const child = spawn("taskset", ["-c", PROXY_CORE, ...product.command(port, scratch, flags)], {
    env: cleanEnvironment(),
    stdio: "ignore",
  });
  const exited = once(child, "exit");
  await untilListening(product.name, child, port);
  const proc = (file: string): string => readFileSync(`/proc/${child.pid}/${file}`, "utf8");
  return {
    port,
    runtime: product.runtime,
    signal: (signal) => void child.kill(signal),
    startupMs: performance.now() - startedAt,
    // utime and stime, in hundredths of a second.
    cpuSeconds: () =>
      proc("stat").split(") ")[1].split(" ").slice(11, 13).reduce((sum, ticks) => sum + Number(ticks) / 100, 0),
    residentKb: () => Number(/VmRSS:\s+(\d+)/.exec(proc("status"))![1]),
    async stop() {
      child.kill("SIGKILL");
      await exited;
    },
  };
}

export async function untilListening(name: string, child: ChildProcess, port: number): Promise<void> {
  const deadline = Date.now() + START_TIMEOUT_MS;
  for (; Date.now() < deadline && child.exitCode === null; await sleep(2)) {
    const socket = net.connect(port, "127.0.0.1");
    const isUp = await once(socket, "connect").then(() => true, () => false);
    socket.destroy();
    if (isUp) return;
  }
  child.kill("SIGKILL");
  throw new Error(
    `${name} did not start; the benchmark needs Debian's squid, tinyproxy-bin and trafficserver on the PATH`,
  );
}

export async function freePort(): Promise<number> {
  const server = net.createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as net.AddressInfo;
  await once(server.close(), "close");
  return port;
}
