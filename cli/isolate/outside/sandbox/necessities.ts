// What has to be in sight for a run to start, whatever is hidden.

import { existsSync, fstatSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import process from "node:process";
import { badOption, usageError } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { attempt } from "../../../system/attempt.ts";
import { type OwnProgram, ownProgram } from "../../../system/self.ts";
import type { StandardInput } from "../../helper_protocol.ts";
import { isLink, realPathOf, stepsTo, userMayChange } from "./paths.ts";
import { pathFolders } from "./system.ts";
import { OWN_FOLDER, type View } from "./view.ts";

const ACCESS_MODE = 0o3;

export function refuseHiddenNecessities(view: View, { command, tools }: { command: string[]; tools: string[] }): void {
  const hiddenStep = (path: string): string | undefined =>
    [...[...stepsTo(resolve(path))].filter((step) => isLink(step) && !view.hasLink(step)), realPathOf(resolve(path))]
      .find((step) => view.accessTo(step) === "none");
  const candidates = command[0].includes("/") ? [command[0]] : pathFolders().map((folder) => `${folder}/${command[0]}`);
  const programs = candidates.filter(existsSync).map(hiddenStep);
  const [needed] = [
    ...view.accessTo(process.cwd()) === "none" ? [process.cwd()] : [],
    ...tools.flatMap((path) => hiddenStep(path) ?? []),
    ...programs.every(Boolean) ? programs : [],
  ];
  if (needed) throw needs("the command", needed);
}

export interface HelperProgram extends OwnProgram {
  /** Set if Deno's own cache is out of sight, of which it would complain. */
  denoCache?: string;
}

/** The helper is this same program. Where its files are hidden, it gets them at another place, so that they stay so. */
export function helperProgram(view: View): HelperProgram {
  const { runtime, script, root } = ownProgram();
  const isHidden = (path: string): boolean => view.accessTo(realPathOf(path)) === "none";
  const moved = (path: string, name: string): string => {
    if (!isHidden(path)) return realPathOf(path);
    // Deno adds flags of its own behind any argument that spells its path.
    view.add(`${OWN_FOLDER}/${name}`, undefined, ["--ro-bind", `/.${path}`, `${OWN_FOLDER}/${name}`]);
    return `${OWN_FOLDER}/${name}`;
  };
  // Only the one file can move. The source needs its directory and its dependencies, and code from JSR needs Deno's
  // cache.
  const cache = process.env.DENO_DIR ?? `${process.env.XDG_CACHE_HOME ?? `${homedir()}/.cache`}/deno`;
  const places = root ? [root, ...modulesAbove(root)] : existsSync(script) ? [] : [cache];
  const lost = places.filter(existsSync).find(isHidden);
  if (lost) throw needs("Underpass", lost);
  return {
    runtime: moved(runtime, "runtime"),
    script: existsSync(script) ? moved(script, "underpass.mjs") : script,
    denoCache: view.accessTo(cache) === "none" ? `${OWN_FOLDER}/deno` : undefined,
  };
}

function modulesAbove(folder: string): string[] {
  if (existsSync(join(folder, "node_modules/ipaddr.js"))) return [join(folder, "node_modules")];
  return folder === "/" ? [] : modulesAbove(dirname(folder));
}

function needs(who: string, path: string): Error {
  return badOption(
    "hide",
    `${who} needs ${quote(path)}, which is hidden; show it with --readable or --writable`,
  );
}

/**
 * /proc lets a program open its standard input again, on the host's writable mount. So a file that it could not
 * otherwise change is given to it through a read-only one.
 */
export function protectStandardInput(view: View): StandardInput | undefined {
  const stats = attempt(() => fstatSync(0));
  if (stats?.isDirectory()) throw usageError("standard input is a directory, which would lead out of the sandbox");
  if (!stats?.isFile() || stats.nlink === 0) return undefined;
  const [source, facts] = [readlinkSync("/proc/self/fd/0"), readFileSync("/proc/self/fdinfo/0", "utf8")];
  const [position, flags] = [/^pos:\s*(\d+)/m, /^flags:\s*(\d+)/m].map((pattern) => pattern.exec(facts)![1]);
  const isSame = attempt(() => statSync(source).ino === stats.ino);
  if (parseInt(flags, 8) & ACCESS_MODE || !isSame || !userMayChange(source) || view.canChange(source)) return undefined;
  const path = `${OWN_FOLDER}/stdin`;
  view.add(path, undefined, ["--ro-bind", source, path]);
  return { path, position: Number(position) };
}
