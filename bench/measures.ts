import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import net from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { hashSync } from "bcryptjs";
import { BINARIES, BUNDLE, commandFor, ROOT } from "../scripts/runtimes.ts";
import { freePort, type Running } from "./products.ts";

export const LOAD_CORE = "1";
/** The same for every product. On one core, compiling the path of a new tunnel takes the JITs about this long. */
const WARM_UP_SECONDS: Record<string, number> = { down: 1, up: 1, ping: 4, setup: 10, http: 4 };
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
  set: "main" | "growth" | "cost" | "ways" | "run" | "ntlm" | "client";
  /** The row that its ratio is to, where Squid does not run. */
  against?: string;
  unit: string;
  lowerIsBetter?: boolean;
  /** For Underpass; a workload that has them is not run on the peers. */
  flags?: (scratch: string) => string[];
  /** Whether the bare relays can run it too. */
  hasBare?: true;
  measure(proxy: Running, context: Context): Promise<Sample>;
}

export function compileLoad(scratch: string): void {
  execFileSync("cc", ["-O2", "-o", `${scratch}/tunnel-load`, `${ROOT}bench/tunnel-load.c`]);
}

export function prepareScratch(scratch: string): void {
  compileLoad(scratch);
  writeFileSync(`${scratch}/users`, `bench:${hashSync("bench", 10)}\n`);
  const lines = Array.from(
    { length: 200_000 },
    (_, i) =>
      i % 10
        ? `${i % 3 ? "" : "."}host${i}.list${i % 997}.test`
        : `10.${i >> 16}.${i >> 8 & 255}.${i & 255}/${30 + i % 3}`,
  );
  writeFileSync(`${scratch}/deny.txt`, lines.join("\n"));
  const hosts = Array.from({ length: 2_000_000 }, (_, i) => `0.0.0.0 ads-${i}.list${i % 997}.test\n`);
  writeFileSync(`${scratch}/hosts.txt`, hosts.join(""));
}

interface Load {
  done: number;
  perSecond: number;
  cpuSeconds?: number;
  errors: number;
  stop(): Promise<unknown>;
}

function load(args: (string | number)[], { scratch, env }: { scratch: string; env?: object }): Promise<Load> {
  return generate(["taskset", "-c", LOAD_CORE, `${scratch}/tunnel-load`, ...args], env);
}

async function generate([program, ...args]: (string | number)[], env?: object): Promise<Load> {
  const child = spawn(String(program), args.map(String), {
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const closed = once(child, "close");
  const [line] = await Promise.race([once(child.stdout, "data"), closed]);
  if (!String(line).startsWith("{")) throw new Error("the load generator failed");
  return { ...JSON.parse(String(line)), stop: () => (child.kill(), closed) };
}

export function rate(mode: string, tunnels: number, env?: object): Pick<Workload, "unit" | "measure"> {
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

export function memory(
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

export function atStart(
  unit: string,
  read: (proxy: Running) => number,
): Pick<Workload, "unit" | "lowerIsBetter" | "measure"> {
  return {
    unit,
    lowerIsBetter: true,
    measure: (proxy) => sleep(500).then(() => ({ value: read(proxy), errors: 0, cpuSeconds: proxy.cpuSeconds() })),
  };
}

export type Measure = Pick<Workload, "unit" | "lowerIsBetter" | "measure">;

/** New tunnels in a process's first two seconds. */
export const cold: Measure = {
  unit: "/s",
  async measure(proxy, { scratch }) {
    const before = proxy.cpuSeconds();
    const { perSecond, errors } = await load(["setup", proxy.port, 32, 2], { scratch });
    return { value: perSecond, errors, cpuSeconds: proxy.cpuSeconds() - before };
  },
};

/** Runs `clients` against an origin that is a process of its own. */
function withOrigin(
  mode: string,
  clients: (port: number, proxy: Running, context: Context) => Promise<Load>,
): Measure {
  return {
    unit: mode === "down" ? "MB/s" : "/s",
    async measure(proxy, context) {
      const port = await freePort();
      const origin = spawn("taskset", ["-c", LOAD_CORE, `${context.scratch}/tunnel-load`, mode, "0", "0", "60"], {
        env: { ...process.env, LOAD_PORT: String(port) },
        stdio: "ignore",
      });
      await sleep(50);
      const { perSecond, errors } = await clients(port, proxy, context).finally(() => origin.kill());
      return { value: perSecond / (mode === "down" ? 1e6 : 1), errors, cpuSeconds: proxy.cpuSeconds() };
    },
  };
}

export function overHttp2(mode: "down" | "setup", streams: number): Measure {
  return withOrigin(mode, async (port, proxy, { seconds }) => {
    const script = [
      "taskset",
      "-c",
      LOAD_CORE,
      BINARIES.node24,
      `${ROOT}bench/loads/http2.mjs`,
      mode,
      proxy.port,
      port,
      streams,
    ];
    await generate([...script, Math.min(4, WARM_UP_SECONDS[mode])]);
    return generate([...script, seconds]);
  });
}

function underRun({ runtime }: Running, flags: string[], script: string): string[] {
  const run = [...commandFor(runtime!, BUNDLE, ["-A"]), "run", "--log", "none", ...flags, "--", "sh", "-c", script];
  return ["sh", "-c", '"$@" 2>/dev/null', "sh", "taskset", "-c", "0", ...run];
}

/** Under --isolate the command ignores the proxy, and is captured. It has one core, and `run` the other. */
export function ofCommand(mode: "down" | "setup", tunnels: number, flags: string[]): Measure {
  return withOrigin(mode, (port, proxy, { scratch, seconds }) => {
    const host = "www.bench.test";
    const rules = ["--allow", `${host}:${port}`, "--allow-private", "127.0.0.1", "--resolve", `${host}=127.0.0.1`];
    const proxyPort = flags.includes("--isolate") ? 0 : "${http_proxy##*:}";
    const clients = `taskset -c ${LOAD_CORE} ${scratch}/tunnel-load ${mode} ${proxyPort} ${tunnels}`;
    const script = `${clients} ${WARM_UP_SECONDS[mode]} >/dev/null; ${clients} ${seconds}`;
    return generate(underRun(proxy, [...flags, ...rules], script), { LOAD_PORT: port, LOAD_HOST: host });
  });
}

export function emptyCommand(flags: string[]): Measure {
  return {
    unit: "ms",
    lowerIsBetter: true,
    measure(proxy) {
      const [program, ...args] = underRun(proxy, flags, ":");
      const startedAt = performance.now();
      execFileSync(program, args);
      return Promise.resolve({ value: performance.now() - startedAt, errors: 0, cpuSeconds: 0 });
    },
  };
}

/** Both run at once on one core, where they meet the same noise. An HTTPS origin has the other. */
export function beside(ways: [ours: string, control: string], mode: string): Measure {
  return {
    unit: "%",
    async measure({ runtime }, { scratch, seconds }) {
      const ca = `${scratch}/ca.pem`;
      const origin = await generate([
        "taskset",
        "-c",
        LOAD_CORE,
        BINARIES.node24,
        `${ROOT}bench/loads/https_origin.mjs`,
        ca,
      ]);
      const client = ["taskset", "-c", 0, ...commandFor(runtime!, `${ROOT}bench/loads/client.mjs`, ["-A"])];
      const env = { PORT: origin.done, NODE_EXTRA_CA_CERTS: ca, DENO_CERT: ca };
      const [ours, control] = await Promise.all(ways.map((way) => generate([...client, way, mode, 2 * seconds], env)))
        .finally(origin.stop);
      const errors = ours.errors + control.errors;
      return { value: 100 * ours.perSecond / control.perSecond, errors, cpuSeconds: ours.cpuSeconds! };
    },
  };
}

/** The longest that one tunnel waits for an echo while the proxy reloads. */
export const pauseAtReload: Measure = {
  unit: "ms",
  lowerIsBetter: true,
  async measure(proxy) {
    const origin = net.createServer({ noDelay: true }, (socket) => socket.on("error", () => {}).pipe(socket)).listen(
      0,
      "127.0.0.1",
    );
    await once(origin, "listening");
    const tunnel = net.connect({ port: proxy.port, host: "127.0.0.1", noDelay: true });
    const echo = (text: string): Promise<unknown> => (tunnel.write(text), once(tunnel, "data"));
    await echo(`CONNECT 127.0.0.1:${(origin.address() as net.AddressInfo).port} HTTP/1.1\r\n\r\n`);
    const before = proxy.cpuSeconds();
    proxy.signal("SIGHUP");
    let longest = 0;
    for (const end = performance.now() + 2 * proxy.startupMs + 500; performance.now() < end; await sleep(1)) {
      const sentAt = performance.now();
      await echo("x");
      longest = Math.max(longest, performance.now() - sentAt);
    }
    tunnel.destroy();
    origin.close();
    return { value: longest, errors: 0, cpuSeconds: proxy.cpuSeconds() - before };
  },
};
