#!/usr/bin/env node
// `bun add` builds nothing from git. There the source runs, and only Bun can run it.

import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { constants } from "node:os";
import process from "node:process";
import { fileURLToPath } from "node:url";

const [built, source] = ["../dist/underpass.js", "../cli/main.ts"].map((path) => new URL(path, import.meta.url));

if ("Deno" in globalThis || existsSync(built)) await import("../dist/underpass.js");
else if ("Bun" in globalThis) await import(source.href);
else {
  const child = spawn("bun", [fileURLToPath(source), ...process.argv.slice(2)], { stdio: "inherit" });
  for (const signal of ["SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"]) process.on(signal, () => child.kill(signal));
  // A terminal sends Ctrl-C to both processes.
  process.on("SIGINT", () => process.stdin.isTTY || child.kill("SIGINT"));
  child.on("exit", (status, signal) => process.exit(status ?? 128 + constants.signals[signal])).on("error", () => {
    console.error("underpass: this copy was installed without a build, so it needs bun on the PATH");
    process.exit(2);
  });
}
