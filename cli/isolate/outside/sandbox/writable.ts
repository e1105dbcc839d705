// --writable: the rest of the file system is read-only, and the temporary folders are the command's own.

import { existsSync, readdirSync, statSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { dirname, resolve } from "node:path";
import process from "node:process";
import { usageError } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { attempt } from "../../../system/attempt.ts";
import { isBelowAny, isLink, realPathOf, stepsTo, userMayChange } from "./paths.ts";
import type { View } from "./view.ts";

export function temporaryFolders(): string[] {
  return [...new Set(["/tmp", "/var/tmp", "/dev/shm", tmpdir()].filter(existsSync).map(realPathOf))];
}

export function writablePaths(written: readonly string[]): string[] {
  const missing = written.find((path) => !existsSync(path));
  if (missing !== undefined) throw usageError(`\`writable\`: ${quote(missing)} does not exist; make it first`);
  const paths = written.map((path) => realPathOf(resolve(path)));
  if (paths.includes("/")) throw usageError("`writable`: / is everything; leave the flag out");
  for (const path of written) refuseReplaceableLink("writable", path, paths);
  return paths;
}

/** The command could point it elsewhere, for its next run. */
export function refuseReplaceableLink(option: string, path: string, writable: readonly string[]): void {
  const link = [...stepsTo(resolve(path))].find((step) => isLink(step) && isBelowAny(dirname(step), writable));
  if (!link) return;
  throw usageError(
    `\`${option}\`: ${quote(link)} is a link, which the command could replace; give ${quote(realPathOf(path))} instead`,
  );
}

/** `needed` are paths that stay in sight, with all that lies beside them, if they are in a temporary folder. */
export function limitWriting(view: View, { writable, needed }: { writable: string[]; needed: string[] }): void {
  // bubblewrap has no read-only mount with devices. Its own /dev would cost anyone but root the capture.
  if (userMayChange("/dev")) view.add("/dev", "own", ["--dev", "/dev"]);
  else view.add("/dev", "read", ["--dev-bind", "/dev", "/dev"]);
  if (existsSync("/dev/mqueue") && view.isVisible("/dev/mqueue")) view.show("/dev/mqueue", "read");
  const steps = [homedir(), ...needed].flatMap((path) => [...stepsTo(path)]);
  for (const folder of temporaryFolders().filter((folder) => !isBelowAny(folder, writable))) {
    if (folder === process.cwd() || folder === homedir()) {
      view.show(folder, "read");
      continue;
    }
    view.add(folder, "own", ["--tmpfs", folder]);
    for (const path of new Set(steps.filter((step) => dirname(step) === folder))) {
      if (!temporaryFolders().includes(path)) view.show(path, "read");
    }
  }
  for (const path of writable) view.show(path, "write");
}

/** Root, or a member of the group "disk", would reach any file through them. */
export function coverDisks(view: View): void {
  for (const path of readdirSync("/dev").map((name) => `/dev/${name}`)) {
    const isDisk = attempt(() => !isLink(path) && statSync(path).isBlockDevice());
    if (isDisk && userMayChange(path) && view.isVisible(path)) view.add(path, "none", ["--ro-bind", "/dev/null", path]);
  }
}
