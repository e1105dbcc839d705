import { Buffer } from "node:buffer";
import { spawn } from "node:child_process";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import process from "node:process";
import { BINARIES, BUNDLE, cleanEnvironment, commandFor } from "../../scripts/runtimes.ts";
import { dnsServer } from "./dns_server.ts";
import { dial } from "./sockets.ts";
import { Events, eventually } from "./test.ts";
import { clientsOf } from "./world.ts";

/** The runtime that the CLI is started on. The tests themselves run on Node. */
export const RUNTIME = process.env.RUNTIME || "node24";
export const LOOPBACK_FLAGS = ["--allow-port", "*", "--allow-private", "127.0.0.0/8"];
export const LINUX_ONLY = { skip: process.platform !== "linux" };

/** Windows has no signals to catch, no FIFOs and no Unix sockets in files. */
export const POSIX_ONLY = { skip: process.platform === "win32" };

/** A folder with these files in it, removed with the test. */
export function folder(t, files = {}) {
  const path = mkdtempSync(join(tmpdir(), "underpass-"));
  // The children of a program that was killed may still write a last file, so the removal starts over if it must.
  t.defer(() => rm(path, { recursive: true, force: true, maxRetries: 10 }));
  const write = (name, content) => {
    mkdirSync(dirname(join(path, name)), { recursive: true });
    writeFileSync(join(path, name), content);
    return join(path, name);
  };
  for (const [name, content] of Object.entries(files)) write(name, content);
  return { path, write };
}

/** Starts a program, which ends with the test at the latest. `ended` gives its status and all that it wrote. */
export function start(t, [program, ...args], { env = {}, cwd = undefined, group = false, user = {} } = {}) {
  const child = spawn(program, args, { ...user, cwd, detached: group, env: { ...cleanEnvironment(), ...env } });
  child.stdin.on("error", () => {});
  const collected = {};
  const lines = { stdout: new Events(), stderr: new Events() };
  for (const name of ["stdout", "stderr"]) {
    let partial = "";
    collected[name] = [];
    child[name].on("data", (chunk) => {
      collected[name].push(chunk);
      const parts = (partial + chunk).split("\n");
      partial = parts.pop();
      parts.forEach((line) => lines[name].push(line));
    });
  }
  const exited = new Promise((resolve) => child.on("exit", resolve).on("error", resolve));
  const ended = new Promise((resolve, reject) =>
    child.on("error", reject).on("close", (status, signal) => {
      const bytes = Buffer.concat(collected.stdout);
      resolve({
        status: status ?? signal,
        bytes,
        stdout: String(bytes),
        stderr: String(Buffer.concat(collected.stderr)),
      });
    })
  );
  t.defer(() => {
    if (group && child.exitCode === null && !child.signalCode) process.kill(-child.pid, "SIGKILL");
    else child.kill("SIGKILL");
    return exited;
  });
  /** The match in the first line that has one. Fails, with the program's own words, if it ends first. */
  const says = (pattern, stream = "stderr") =>
    Promise.race([
      lines[stream].find((line) => pattern.test(line)).then((line) => pattern.exec(line)),
      ended.then(({ stdout, stderr }) =>
        Promise.reject(new Error(`${program} ended without ${pattern}: ${stdout}${stderr}`))
      ),
    ]);
  return { child, ended, exited, lines, says };
}

export function execute(t, command, { input = "", ...options } = {}) {
  const { child, ended } = start(t, command, options);
  child.stdin.end(input);
  return ended;
}

export function cli(args, runtime = RUNTIME) {
  return [...commandFor(runtime, BUNDLE, ["--allow-all"]), ...args];
}

/** A serving Underpass in a process of its own. Unless `flags` name a DNS server, it gets one that knows nothing. */
export async function serving(
  t,
  flags = LOOPBACK_FLAGS,
  { runtime = RUNTIME, command = cli([], runtime), ...options } = {},
) {
  const dns = flags.includes("--dns") ? [] : ["--dns", (await dnsServer(t)).address];
  const listen = flags.includes("--listen") ? [] : ["-p", "0"];
  const running = start(t, [...command, ...listen, ...dns, ...flags], options);
  const [, url, port] = await running.says(/listening on (\w+:\/\/[^ ,]+:(\d+))/);
  const { stdout } = running.lines;
  return {
    ...running,
    ...clientsOf((from) => dial(t, Number(port), { from })),
    url,
    port: Number(port),
    adminUrl: flags.includes("--admin") ? (await running.says(/metrics on (\S+)/))[1] : undefined,
    nextRecord: async () => JSON.parse(await stdout.next()),
    record: async (matches) => JSON.parse(await stdout.find((line) => matches(JSON.parse(line)))),
  };
}

export function descriptors(pid) {
  return readdirSync(`/proc/${pid}/fd`).length;
}

export function residentKb(pid) {
  return Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
}

export function accepting(t, port) {
  return eventually(() => dial(t, port).then((peer) => (peer.close(), true), () => false));
}

/** A loopback port where a dial hangs: its owner never accepts, and its queue is full. */
export async function blackHole(t) {
  const script =
    `const server = require("net").createServer().listen({ host: "127.0.0.1", port: 0, backlog: 1 }, () => {
    require("fs").writeSync(2, server.address().port + "\\n");
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60000);
    process.exit();
  });`;
  const port = Number(await start(t, [BINARIES.node24, "-e", script]).says(/^\d+$/));
  await dial(t, port);
  await dial(t, port);
  return `127.0.0.1:${port}`;
}
