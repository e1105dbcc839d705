// The namespaces, made by bubblewrap, with the helper in them.

import { spawn } from "node:child_process";
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import type { Gathered } from "../../../settings/sources.ts";
import { PASSED_SIGNALS } from "../../../system/child.ts";
import { ownCommand } from "../../../system/self.ts";
import { HELPER_COMMAND, type Programs } from "../../orders.ts";
import { HelperLink } from "../helper_link.ts";
import { type FileSystem, layOut } from "./file_system.ts";
import { bubblewrap, whyNoSandbox } from "./system.ts";

const NAMESPACES = [
  ["--unshare-user", "--unshare-net", "--unshare-pid", "--die-with-parent", "--chdir", "/"],
  // The helper listens on port 53, 80 and so on. In a network of its own, that right gives nothing away.
  ["--cap-drop", "ALL", "--cap-add", "CAP_NET_BIND_SERVICE"],
].flat();
/** To set up the capture, and then to keep every capability from the command. */
const FOR_CAPTURE = ["--cap-add", "CAP_NET_ADMIN", "--cap-add", "CAP_SETPCAP"];
/** A socket of the host may go away just as it is to be covered. */
const MAX_TRIES = 3;

export async function startSandbox(
  options: { command: string[]; settings: Gathered; programs: Programs },
  triesLeft = MAX_TRIES,
): Promise<FileSystem & { helper: HelperLink }> {
  const { command, settings, programs } = options;
  const scratch = realpathSync(mkdtempSync(`${tmpdir()}/underpass-`));
  try {
    const tools = Object.values(programs).filter((path) => path !== undefined);
    const files = await settings.blame(() =>
      layOut(settings, { command, programs: [...helperWords(), ...tools], scratch })
    );
    const helper = launch([...NAMESPACES, ...programs.setpriv ? FOR_CAPTURE : [], ...files.view.args()]);
    const hasStarted = await helper.started.then(() => true, () => false);
    const hasVanished = files.clearVanished();
    if (hasStarted && !(hasVanished && triesLeft > 1)) return { ...files, helper };
    await helper.end();
    if (!hasVanished || triesLeft === 1) throw whyNoSandbox();
  } finally {
    // The mounts outlive their sources.
    rmSync(scratch, { recursive: true, force: true });
  }
  return startSandbox(options, triesLeft - 1);
}

function helperWords(): string[] {
  return [...ownCommand(["--allow-all"]), HELPER_COMMAND];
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
