// Keeps the command from changing the run's own files, and from reading those that hold passwords.

import { accessSync, constants, lstatSync, readlinkSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import process from "node:process";
import { isPath, readTextFile } from "../../../../adapters/files.ts";
import { usageError } from "../../../../core/errors.ts";
import { listOf } from "../../../../core/options/values.ts";
import { RuleList } from "../../../../core/policy/rule_list.ts";
import { quote } from "../../../../core/text.ts";
import { SERVE_FLAGS } from "../../../settings/flags.ts";
import type { Gathered } from "../../../settings/sources.ts";
import { type Mount, withAliases } from "./aliases.ts";
import { isReachable } from "./host_sockets.ts";

const PINS = "/run/underpass/pins";
const SECRET_FILES = ["htpasswd", "tlsKey"];
const MAY_HOLD_A_LOGIN = /@|\\[uUx]|password|^\s*["']?user\b/m;

/** `pins` keep folders where they are, and `covers` go over the files. */
export function protectFiles(
  settings: Gathered,
  { mounts, isHidden }: { mounts: Mount[]; isHidden(path: string): boolean },
): { pins: string[]; covers: string[] } {
  const values: Record<string, unknown> = { ...settings, ...settings.options };
  const isSecret = new Map<string, boolean>();
  const folders = new Set<string>();
  for (const name of Object.keys(SERVE_FLAGS).filter((name) => SERVE_FLAGS[name].isFile || name === "config")) {
    for (const path of filesIn(values[name])) {
      if (/(?:^|\/)(?!\.\.?\/)[^/]+\/+(?:\.\/+)*\.\.(?:\/|$)/.test(path)) {
        throw usageError(`${quote(path)} has ".." behind a folder, which the command could replace; write it without`);
      }
      const real = realpathSync(path);
      for (const folder of isHidden(real) ? [] : movableFolders(resolve(path))) folders.add(folder);
      const holdsSecret = SECRET_FILES.includes(name) ||
        name === "config" && MAY_HOLD_A_LOGIN.test(readTextFile(path).text);
      if (statSync(real).nlink > 1 && (holdsSecret || mayChange(real))) {
        throw usageError(`${quote(path)} has another hard link, by which the command could reach it; give a copy`);
      }
      for (const alias of withAliases(real, mounts).filter((alias) => !isHidden(alias) && isReachable(alias))) {
        isSecret.set(alias, holdsSecret || isSecret.get(alias) === true);
      }
    }
  }
  // A folder that is mounted on cannot be renamed, wherever that mount is. Made out of sight, it does not come between
  // the folder and its parent, where it would make `rename` and `link` fail.
  const pins = [...folders].flatMap((folder, index) => [
    ...["--bind", dirname(folder), `${PINS}/${index}`],
    ...["--tmpfs", `${PINS}/${index}/${basename(folder)}`],
  ]);
  return {
    pins: [...pins, "--tmpfs", PINS],
    covers: [...isSecret].flatMap(([path, secret]) => ["--ro-bind", secret ? "/dev/null" : path, path]),
  };
}

/** A pipe is left out: it has been read to its end. */
function filesIn(setting: unknown): string[] {
  const paths = listOf(setting ?? []).map((file) => file instanceof RuleList ? file.file : file).filter(isPath);
  return paths.filter((path) => statSync(path).isFile());
}

/** The folders on the way to `path` that the command could move aside, to put another file in its place. */
function* movableFolders(path: string): Iterable<string> {
  if (path === "/") return;
  yield* movableFolders(dirname(path));
  const parent = realpathSync(dirname(path));
  const real = join(parent, basename(path));
  const stats = lstatSync(real);
  if (parent.startsWith("/proc/") || parent === "/proc" || parent === "/dev") return;
  if (!stats.isSymbolicLink()) return yield* stats.isDirectory() && mayChange(parent) ? [real] : [];
  if (mayChange(parent) && parent !== "/") {
    throw usageError(
      `${quote(real)} is a link, which the command could replace; give ${quote(realpathSync(real))} instead`,
    );
  }
  yield* movableFolders(resolve(parent, readlinkSync(real)));
}

function mayChange(path: string): boolean {
  try {
    if (statSync(path).uid !== process.getuid!()) accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
