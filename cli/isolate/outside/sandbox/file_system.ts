// Lays out the command's view of the files, layer by layer.

import { mkdirSync, writeFileSync } from "node:fs";
import { isAbsolute } from "node:path";
import process from "node:process";
import type { Gathered } from "../../../settings/sources.ts";
import { ownProgram } from "../../../system/self.ts";
import type { StandardInput } from "../../helper_protocol.ts";
import { replacedFiles } from "./etc.ts";
import { hideSockets } from "./host_sockets.ts";
import { type HelperProgram, helperProgram, protectStandardInput, refuseHiddenNecessities } from "./necessities.ts";
import { protectFiles } from "./own_files.ts";
import { applyRules, pathRules } from "./path_rules.ts";
import { coverDisks, ownDevices, ownTemporaryFolders } from "./read_only.ts";
import { emptyRun } from "./run_folder.ts";
import { pathFolders } from "./system.ts";
import { View } from "./view.ts";

export interface FileSystem {
  view: View;
  /** Where the helper's files are inside. */
  program: HelperProgram;
  input?: StandardInput;
  /** The arguments of a bubblewrap that has to run around the sandbox's own. */
  outerArgs?: string[];
  /** Gives true if a socket that was to be covered has gone meanwhile. */
  clearVanished(): boolean;
}

/** `tools` are the system's programs that the helper runs. Files of our own making are written to `scratch`. */
export function layOut(
  settings: Gathered,
  { command, tools, scratch }: { command: string[]; tools: string[]; scratch: string },
): FileSystem {
  const [rules, isConfined] = [pathRules(settings.run), settings.run.writable !== undefined];
  const writable = rules.filter(({ setting }) => setting === "writable").map(({ path }) => path);
  const { runtime, script } = ownProgram();
  const needed = [process.cwd(), runtime, script, ...tools, ...pathFolders()].filter(isAbsolute);

  const view = new View();
  view.add("/", isConfined ? "read" : "write", [isConfined ? "--ro-bind" : "--dev-bind", "/", "/"]);
  view.add("/proc", "own", ["--proc", "/proc"]);
  view.add(scratch, "none", []);
  emptyRun(view, needed, isConfined ? "read" : "write");
  mkdirSync(`${scratch}/dev`);
  const outerArgs = isConfined ? ownDevices(view, scratch) : undefined;
  if (isConfined) ownTemporaryFolders(view, { ruled: writable, needed: [...needed, ...command.filter(isAbsolute)] });
  if (isConfined || rules.length > 0) coverDisks(view);
  applyRules(view, rules);
  refuseHiddenNecessities(view, { command, tools });
  protectFiles(view, settings, writable);
  for (const [index, [path, content]] of [...replacedFiles()].entries()) {
    writeFileSync(`${scratch}/${index}`, content, { mode: 0o644 });
    // resolv.conf may lead to where /run now has nothing.
    if (view.isVisible(path) || path.startsWith("/run/")) {
      view.add(path, undefined, ["--ro-bind", `${scratch}/${index}`, path]);
    }
  }
  const [program, input] = [helperProgram(view), protectStandardInput(view)];
  return { view, program, input, outerArgs, clearVanished: hideSockets(view, settings.run.allowSocket ?? []) };
}
