// What --isolate needs of the system, and what to say when that is missing.

import { spawnSync } from "node:child_process";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { isAbsolute } from "node:path";
import process from "node:process";
import { codeOf } from "../../../../adapters/errors.ts";
import { requireVersionFor } from "../../../../adapters/versions.ts";
import { messageOf, type ProxyError, usageError } from "../../../../core/errors.ts";
import type { Programs } from "../../helper_protocol.ts";

/** These come before PATH, where an earlier command may have put a program of its own. */
const SYSTEM_FOLDERS = ["/usr/sbin", "/usr/bin", "/sbin", "/bin"];

/** Each step of the sandbox, and what it means if that is the first to fail. */
const STEPS: [args: string[], cause: string][] = [
  [
    ["--unshare-user", "--unshare-net", "--dev-bind", "/", "/"],
    "It needs unprivileged user namespaces. On Ubuntu: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0. " +
    "In Docker: --security-opt seccomp=unconfined --security-opt apparmor=unconfined " +
    "--security-opt systempaths=unconfined",
  ],
  [["--cap-add", "CAP_NET_BIND_SERVICE"], "It needs a bubblewrap of 0.4 or later that is not setuid"],
  [
    ["--unshare-pid", "--proc", "/proc"],
    "It cannot mount a /proc of its own, as parts of this one are covered. In Docker: --security-opt systempaths=unconfined",
  ],
];

const WITHOUT_CAPABILITIES =
  "bubblewrap's children get no capability here, as under AppArmor on Ubuntu 25.04 and later. " +
  "There: sudo apparmor_parser -R /etc/apparmor.d/bwrap-userns-restrict && " +
  "sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0";

export function checkSystem(): void {
  if (process.platform !== "linux") {
    throw usageError("--isolate needs Linux; run it in a Linux container or virtual machine, or leave the flag out");
  }
  requireVersionFor("--isolate");
  try {
    readFileSync("/proc/net/unix");
  } catch (cause) {
    throw usageError(`--isolate needs ${"Deno" in globalThis ? "Deno's --allow-all" : "/proc to be mounted"}`, cause);
  }
  if (!bubblewrap()) throw usageError("--isolate needs bubblewrap; install it, as with: sudo apt install bubblewrap");
}

export function bubblewrap(): string | undefined {
  return find("bwrap", pathFolders());
}

/** Capture takes a capability, which only util-linux's `setpriv` can keep from the command. */
export function findPrograms(): Programs {
  const [nft, ip, setpriv] = ["nft", "ip", "setpriv"].map(findSystemProgram);
  return { nft, ip, setpriv: setpriv && !realpathSync(setpriv).endsWith("/busybox") ? setpriv : undefined };
}

export function findSystemProgram(name: string): string | undefined {
  return find(name, [...SYSTEM_FOLDERS, ...pathFolders()]);
}

export function pathFolders(): string[] {
  return process.env.PATH?.split(":").filter(isAbsolute) ?? [];
}

/** Tries the sandbox again step by step. bubblewrap has already said what it could not do. */
export function whyNoSandbox(): ProxyError {
  const failed = STEPS.find((_, last) => {
    const args = STEPS.slice(0, last + 1).flatMap(([args]) => args);
    return spawnSync(bubblewrap()!, [...args, "/bin/sh", "-c", ":"], { stdio: "ignore", timeout: 10_000 }).status !== 0;
  });
  const cause = failed?.[1] ?? whatOldVersionLacks() ?? "Namespaces work here, so the cause is in the message above";
  return usageError(`--isolate could not make its sandbox, so the command was not run. ${cause}`);
}

function whatOldVersionLacks(): string | undefined {
  const { stdout } = spawnSync(bubblewrap()!, ["--version"], { encoding: "utf8", timeout: 10_000 });
  const [version] = /\b0\.[0-4]\.\d+/.exec(stdout ?? "") ?? [];
  return version && `It needs bubblewrap 0.5 or later to cover the host's Unix sockets, and this is ${version}`;
}

/** The helper was given the capability to bind a low port, so only a security module can have refused that. */
export function whyNoListener(error: unknown): ProxyError {
  const cause = codeOf(error) !== "EACCES" ? messageOf(error) : WITHOUT_CAPABILITIES;
  return usageError(`--isolate could not listen inside, so the command was not run: ${cause}`, error);
}

function find(program: string, folders: string[]): string | undefined {
  return folders.map((folder) => `${folder}/${program}`).find((path) => existsSync(path));
}
