import { withNtlm } from "./company_proxy.ts";
import {
  atStart,
  beside,
  cold,
  emptyCommand,
  memory,
  ofCommand,
  overHttp2,
  pauseAtReload,
  rate,
  type Workload,
} from "./measures.ts";

const BY_NAME = { LOAD_HOST: "www.bench.test" };
const RESOLVE = ["--resolve", "www.bench.test=127.0.0.1"];
const withList = (scratch: string): string[] => [...RESOLVE, "--deny-file", `${scratch}/deny.txt`];
const withHosts = (scratch: string): string[] => ["--deny-file", `${scratch}/hosts.txt`];
const SOCKS = { flags: () => ["--socks"] };
const HTTP2 = { flags: () => ["--http2"] };
const against = "New tunnels to a name";

export const WORKLOADS: Workload[] = [
  { set: "main", name: "Download, 4 tunnels", ...rate("down", 4) },
  { set: "main", name: "Upload, 4 tunnels", ...rate("up", 4) },
  { set: "main", name: "64-byte round trips, 32 tunnels", hasBare: true, ...rate("ping", 32) },
  { set: "main", name: "New tunnels, 32 at a time", hasBare: true, ...rate("setup", 32) },
  { set: "main", name: "New tunnels in the first 2 s", hasBare: true, ...cold },
  { set: "main", name: "Plain HTTP requests, 32 kept connections", ...rate("http", 32) },
  { set: "main", name: "Memory per idle tunnel, 5,000 open", hasBare: true, ...memory("idle", 5000) },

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
  {
    set: "cost",
    name: "With JSON logging",
    against,
    flags: () => [...RESOLVE, "--log", "json"],
    ...rate("setup", 32, BY_NAME),
  },
  {
    set: "cost",
    name: "With a bcrypt login",
    against,
    flags: (scratch) => [...RESOLVE, "--htpasswd", `${scratch}/users`],
    ...rate("setup", 32, { ...BY_NAME, LOAD_FIELD: `Proxy-Authorization: Basic ${btoa("bench:bench")}` }),
  },
  { set: "cost", name: "With a 200,000-line deny list", against, flags: withList, ...rate("setup", 32, BY_NAME) },
  { set: "cost", name: "2,000,000 lines: start-up", flags: withHosts, ...atStart("ms", (proxy) => proxy.startupMs) },
  {
    set: "cost",
    name: "2,000,000 lines: memory",
    flags: withHosts,
    ...atStart("MB", (proxy) => proxy.residentKb() / 1000),
  },
  { set: "cost", name: "2,000,000 lines: longest pause in a reload", flags: withHosts, ...pauseAtReload },

  { set: "ways", name: "SOCKS5: new tunnels, 32 at a time", ...SOCKS, ...rate("setup", 32, { LOAD_SOCKS: "1" }) },
  { set: "ways", name: "HTTP/2: new tunnels, 32 at a time", ...HTTP2, ...overHttp2("setup", 32) },
  { set: "ways", name: "HTTP/2: download, 4 tunnels", ...HTTP2, ...overHttp2("down", 4) },

  ...Object.entries({
    "download, 4 connections": (flags: string[]) => ofCommand("down", 4, flags),
    "new connections, 32 at a time": (flags: string[]) => ofCommand("setup", 32, flags),
    "an empty command": emptyCommand,
  }).flatMap(([title, measure]): Workload[] => [
    { set: "run", name: `run: ${title}`, flags: () => [], ...measure([]) },
    { set: "run", name: `--isolate: ${title}`, against: `run: ${title}`, flags: () => [], ...measure(["--isolate"]) },
  ]),

  ...([["/s", "new tunnels, 4 at a time"], ["µs", "processor time for each"]] as const).flatMap((
    [unit, title],
  ): Workload[] => [
    { set: "ntlm", name: `cntlm: ${title}`, flags: () => [], ...withNtlm("cntlm", unit) },
    {
      set: "ntlm",
      name: `Underpass: ${title}`,
      against: `cntlm: ${title}`,
      flags: () => [],
      ...withNtlm("Underpass", unit),
    },
  ]),

  ...([["client.httpsAgent", "https.Agent"], ["client.fetch", "fetch"], ["client.fetch", "undici"]] as const).flatMap((
    [ours, control],
  ) =>
    Object.entries({ down: "download", kept: "kept connections", new: "new connections" }).map((
      [mode, title],
    ): Workload => ({
      set: "client",
      name: `${ours} beside ${control}: ${title}`,
      flags: () => [],
      ...beside([ours, control], mode),
    }))
  ),
];
