// The namespaces, made by bubblewrap.

import { spawn } from "node:child_process";
import { existsSync, lstatSync, readFileSync, readlinkSync, realpathSync, writeFileSync } from "node:fs";
import { hostname } from "node:os";
import { dirname, resolve } from "node:path";
import process from "node:process";
import { requireVersionFor } from "../../../../adapters/versions.ts";
import { type ProxyError, usageError } from "../../../../core/errors.ts";
import type { Gathered } from "../../../settings/sources.ts";
import { ownCommand } from "../../../system/self.ts";
import { PASSED_SIGNALS } from "../child.ts";
import { isBelow, readMounts } from "./aliases.ts";
import { hideSockets } from "./host_sockets.ts";
import { HELPER_COMMAND, LINK_PATH, TOKEN_VARIABLE } from "./link.ts";
import { protectFiles } from "./own_files.ts";

const NAMESPACES = [
  ["--unshare-user", "--unshare-net", "--unshare-pid", "--die-with-parent"],
  // The helper listens on port 53, 80 and so on. In a network of its own, that right gives nothing away.
  ["--cap-drop", "ALL", "--cap-add", "CAP_NET_BIND_SERVICE"],
  ["--dev-bind", "/", "/", "--proc", "/proc", "--chdir", "/"],
].flat();
/** Parts of /run that hold programs and files rather than services. */
const KEPT_IN_RUN = ["current-system", "booted-system", "wrappers", "opengl-driver", "media", "secrets"];

export interface Sandbox {
  readonly status: Promise<void>;
  kill(): void;
}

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
  if (!pathFolders().some((folder) => existsSync(`${folder}/bwrap`))) {
    throw usageError("--isolate needs bubblewrap; install it, as with: sudo apt install bubblewrap");
  }
}

export function cannotIsolate(): ProxyError {
  return usageError(
    "--isolate could not make its namespaces, so the command was not run. It needs unprivileged user namespaces. " +
      "On Ubuntu: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0. In Docker: --security-opt seccomp=unconfined " +
      "--security-opt apparmor=unconfined --security-opt systempaths=unconfined",
  );
}

export function startSandbox(
  { folder, token, settings, allowSocket }: {
    folder: string;
    token: string;
    settings: Gathered;
    allowSocket: readonly string[];
  },
): Sandbox {
  const helper = [...ownCommand(["--allow-all"]), HELPER_COMMAND];
  const run = emptyRun([process.cwd(), ...pathFolders(), ...helper]);
  const isHidden = (path: string): boolean => run.hides(path) || path.startsWith(`${realpathSync(folder)}/`);
  const host = { mounts: readMounts(), isHidden };
  const files = protectFiles(settings, host);
  const mounts = [
    ...run.mounts,
    ...files.pins,
    ...["--bind", `${folder}/link`, LINK_PATH],
    ...ownNames(folder),
    ...hideSockets({ ...host, except: allowSocket }),
    ...files.covers,
  ];
  const { HOME, PATH, DENO_DIR, XDG_CACHE_HOME } = process.env;
  const env = Object.fromEntries(Object.entries({ HOME, PATH, DENO_DIR, XDG_CACHE_HOME }).filter(([, value]) => value));
  // A signal to the whole process group, such as Ctrl-C, is for the command. bubblewrap would die of it.
  const ignoring = `trap "" ${PASSED_SIGNALS.map((signal) => signal.slice(3)).join(" ")}; exec bwrap "$@"`;
  const child = spawn("/bin/sh", ["-c", ignoring, "sh", ...NAMESPACES, ...mounts, "--", ...helper], {
    stdio: "inherit",
    env: { ...env, DENO_NO_UPDATE_CHECK: "1", [TOKEN_VARIABLE]: token },
  });
  return {
    status: new Promise((resolve) => child.on("error", () => resolve()).on("exit", () => resolve())),
    kill: () => void child.kill("SIGKILL"),
  };
}

/** Most services have their sockets in /run, also those that start later. What holds a needed path stays. */
function emptyRun(needed: string[]): { mounts: string[]; hides(path: string): boolean } {
  const emptied = [
    ...new Set(["/run", "/var/run"].filter((path) => existsSync(path)).map((path) => realpathSync(path))),
  ];
  const kept = [...KEPT_IN_RUN.map((name) => `/run/${name}`), ...needed.filter((path) => path.startsWith("/run/"))]
    .filter((path) => existsSync(path));
  const userFolder = process.env.XDG_RUNTIME_DIR;
  return {
    mounts: [
      ...emptied.flatMap((path) => ["--tmpfs", path]),
      ...userFolder?.startsWith("/run/") ? ["--perms", "0700", "--dir", userFolder] : [],
      ...kept.flatMap((path) => ["--bind", path, path]),
    ],
    hides: (path) => emptied.some((folder) => isBelow(path, folder)) && !kept.some((folder) => isBelow(path, folder)),
  };
}

/** Every name is a question for the helper, but for those that the hosts file gives to loopback. */
function ownNames(folder: string): string[] {
  const hosts = existsSync("/etc/hosts") ? readFileSync("/etc/hosts", "utf8") : "";
  const files = {
    "resolv.conf": ["nameserver 127.0.0.1"],
    "hosts": [...hosts.match(/^[ \t]*(?:127\.|::1\s).*/gm) ?? [], `127.0.0.1 localhost ${hostname()}`],
  };
  return Object.entries(files).flatMap(([name, lines]) => {
    const path = mountPointOf(`/etc/${name}`);
    writeFileSync(`${folder}/${name}`, `${lines.join("\n")}\n`);
    return path ? ["--ro-bind", `${folder}/${name}`, path] : [];
  });
}

/** /etc/resolv.conf is often a link into /run, where nothing is left for it to lead to. */
function mountPointOf(path: string, linksLeft = 8): string | undefined {
  if (path.startsWith("/run/")) return path;
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats?.isSymbolicLink()) return stats && realpathSync(path);
  const next = resolve(realpathSync(dirname(path)), readlinkSync(path)).replace(/^\/var\/run\//, "/run/");
  return linksLeft > 0 ? mountPointOf(next, linksLeft - 1) : undefined;
}

function pathFolders(): string[] {
  return process.env.PATH?.split(":").filter(Boolean) ?? [];
}
