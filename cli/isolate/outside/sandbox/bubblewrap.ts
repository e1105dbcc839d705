// The namespaces, made by bubblewrap, with the helper in them.

import { spawn } from "node:child_process";
import { mkdtempSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import type { Gathered } from "../../../settings/sources.ts";
import { PASSED_SIGNALS } from "../../../system/child.ts";
import { ownCommand } from "../../../system/self.ts";
import { HELPER_COMMAND, type Programs } from "../../orders.ts";
import { HelperLink } from "../helper_link.ts";
import { isBelow, readMounts } from "./aliases.ts";
import { replacedFiles } from "./etc.ts";
import { hideSockets } from "./host_sockets.ts";
import { protectFiles } from "./own_files.ts";
import { emptyRun } from "./run_folder.ts";
import { bubblewrap, pathFolders, whyNoSandbox } from "./system.ts";

const NAMESPACES = [
  ["--unshare-user", "--unshare-net", "--unshare-pid", "--die-with-parent"],
  // The helper listens on port 53, 80 and so on. In a network of its own, that right gives nothing away.
  ["--cap-drop", "ALL", "--cap-add", "CAP_NET_BIND_SERVICE"],
  ["--dev-bind", "/", "/", "--proc", "/proc", "--chdir", "/"],
].flat();
/** To set up the capture, and then to keep every capability from the command. */
const FOR_CAPTURE = ["--cap-add", "CAP_NET_ADMIN", "--cap-add", "CAP_SETPCAP"];
/** A socket of the host may go away just as it is to be covered. */
const MAX_TRIES = 3;

export interface SandboxOptions {
  settings: Gathered;
  programs: Programs;
  allowSocket?: readonly string[];
}

export async function startSandbox(options: SandboxOptions, triesLeft = MAX_TRIES): Promise<HelperLink> {
  const folder = realpathSync(mkdtempSync(`${tmpdir()}/underpass-`));
  try {
    const { mounts, clearVanished } = mountsFor(folder, options);
    const helper = launch([...NAMESPACES, ...options.programs.setpriv ? FOR_CAPTURE : [], ...mounts]);
    const hasStarted = await helper.started.then(() => true, () => false);
    const hasVanished = clearVanished();
    if (hasStarted && !(hasVanished && triesLeft > 1)) return helper;
    await helper.end();
    if (!hasVanished || triesLeft === 1) throw whyNoSandbox();
  } finally {
    // The mounts outlive their sources.
    rmSync(folder, { recursive: true, force: true });
  }
  return startSandbox(options, triesLeft - 1);
}

function helperWords(): string[] {
  return [...ownCommand(["--allow-all"]), HELPER_COMMAND];
}

/** What is mounted from a file of our own making is written into `folder`. */
function mountsFor(
  folder: string,
  { settings, programs, allowSocket = [] }: SandboxOptions,
): { mounts: string[]; clearVanished(): boolean } {
  const needed = [process.cwd(), ...pathFolders(), ...helperWords(), ...Object.values(programs)];
  const run = emptyRun(needed.filter((path): path is string => path?.startsWith("/") === true));
  const host = { mounts: readMounts(), isHidden: (path: string) => run.hides(path) || isBelow(path, folder) };
  const files = protectFiles(settings, host);
  const sockets = hideSockets({ ...host, except: allowSocket });
  const replaced = [...replacedFiles()].flatMap(([path, content], index) => {
    writeFileSync(`${folder}/${index}`, content, { mode: 0o644 });
    return ["--ro-bind", `${folder}/${index}`, path];
  });
  return {
    mounts: [...run.mounts, ...files.pins, ...replaced, ...sockets.mounts, ...files.covers],
    clearVanished: sockets.clearVanished,
  };
}

function launch(args: string[]): HelperLink {
  const { HOME, PATH, DENO_DIR, XDG_CACHE_HOME } = process.env;
  const env = Object.fromEntries(Object.entries({ HOME, PATH, DENO_DIR, XDG_CACHE_HOME }).filter(([, value]) => value));
  // A signal to the whole process group, such as Ctrl-C, is for the command. bubblewrap would die of it.
  const ignoring = `trap "" ${PASSED_SIGNALS.map((signal) => signal.slice(3)).join(" ")}; exec "$@"`;
  return new HelperLink(spawn("/bin/sh", ["-c", ignoring, "sh", bubblewrap()!, ...args, "--", ...helperWords()], {
    stdio: ["inherit", "inherit", "inherit", "ipc"],
    env: { ...env, DENO_NO_UPDATE_CHECK: "1" },
  }));
}
