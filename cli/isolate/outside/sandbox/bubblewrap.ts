// The namespaces, made by bubblewrap, with the helper in them.

import { spawn } from "node:child_process";
import { mkdtempSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import process from "node:process";
import type { Gathered } from "../../../settings/sources.ts";
import { PASSED_SIGNALS } from "../../../system/child.ts";
import { ownCommand } from "../../../system/self.ts";
import { without } from "../../../system/variables.ts";
import { HELPER_COMMAND, type Programs } from "../../helper_protocol.ts";
import { HelperLink } from "../helper_link.ts";
import { type FileSystem, layOut } from "./file_system.ts";
import { seccompFilter } from "./seccomp.ts";
import { bubblewrap, whyNoSandbox } from "./system.ts";

const NAMESPACES = [
  ["--unshare-user", "--unshare-net", "--unshare-pid", "--die-with-parent", "--chdir", "/"],
  // The helper listens on port 53, 80 and so on. In a network of its own, that right gives nothing away.
  ["--cap-drop", "ALL", "--cap-add", "CAP_NET_BIND_SERVICE"],
].flat();
/** To set up the capture, and then to keep every capability from the command. */
const FOR_CAPTURE = ["--cap-add", "CAP_NET_ADMIN", "--cap-add", "CAP_SETPCAP"];
const FILTER_DESCRIPTOR = 9;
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
    const files = await settings.blame(() => layOut(settings, { command, tools, scratch }));
    const filter = settings.run.writable && `${scratch}/seccomp`;
    if (filter) writeFileSync(filter, await settings.blame(seccompFilter));
    const words = [
      ...files.outerArgs ? [bubblewrap()!, ...files.outerArgs, "--"] : [],
      bubblewrap()!,
      ...NAMESPACES,
      ...programs.setpriv ? FOR_CAPTURE : [],
      ...filter ? ["--unshare-ipc", "--seccomp", String(FILTER_DESCRIPTOR)] : [],
      ...files.view.args(),
      ...files.program.denoCache ? ["--setenv", "DENO_DIR", files.program.denoCache] : [],
      ...["--", ...ownCommand(["--allow-all"], files.program), HELPER_COMMAND],
    ];
    const helper = launch(words, { filter, hasInput: !files.input, hiddenVariables: settings.run.hideEnv });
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

function launch(
  words: string[],
  { filter, hasInput, hiddenVariables }: { filter?: string; hasInput: boolean; hiddenVariables?: string[] },
): HelperLink {
  const { HOME, PATH, DENO_DIR, XDG_CACHE_HOME } = process.env;
  const env = Object.fromEntries(Object.entries({ HOME, PATH, DENO_DIR, XDG_CACHE_HOME }).filter(([, value]) => value));
  // A signal to the whole process group, such as Ctrl-C, is for the command. bubblewrap would die of it.
  const ignoring = `trap "" ${PASSED_SIGNALS.map((signal) => signal.slice(3)).join(" ")}`;
  // Only a shell can open a file as a given descriptor on every runtime. $0 is that file.
  const script = `${ignoring}; exec "$@"${filter ? ` ${FILTER_DESCRIPTOR}<"$0"` : ""}`;
  return new HelperLink(spawn("/bin/sh", ["-c", script, filter ?? "sh", ...words], {
    stdio: [hasInput ? "inherit" : "ignore", "inherit", "inherit", "ipc"],
    env: { ...without(env, hiddenVariables), DENO_NO_UPDATE_CHECK: "1" },
  }));
}
