import { accessSync, constants, existsSync, lstatSync, readlinkSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import process from "node:process";
import { attempt } from "../../../system/attempt.ts";

export function isBelow(path: string, folder: string): boolean {
  return folder === "/" || `${path}/`.startsWith(`${folder}/`);
}

export function isBelowAny(path: string, folders: readonly string[]): boolean {
  return folders.some((folder) => isBelow(path, folder));
}

/** Each folder and link that is passed to reach `path`, and its end, by a path that has no link in it. */
export function* stepsTo(path: string): Iterable<string> {
  if (path === "/" || !existsSync(path)) return;
  yield* stepsTo(dirname(path));
  const parent = realpathSync(dirname(path));
  // What stands there, such as /dev/stdin, is the kernel's.
  if (isBelow(parent, "/proc")) return;
  const entry = join(parent, basename(path));
  yield entry;
  if (isLink(entry)) yield* stepsTo(resolve(parent, readlinkSync(entry)));
}

/** For a path that exists. Bun's `realpath` fails on a file that is mounted from one that is gone. */
export function realPathOf(path: string): string {
  return isLink(path) || statSync(path).isDirectory()
    ? realpathSync(path)
    : join(realpathSync(dirname(path)), basename(path));
}

export function isLink(path: string): boolean {
  return lstatSync(path).isSymbolicLink();
}

/** By its permissions, which its owner can change. */
export function userMayChange(path: string): boolean {
  try {
    if (statSync(path).uid !== process.getuid!()) accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** Inside, root has no right to pass through other users' closed folders, and neither has bubblewrap. */
export function isReachable(path: string): boolean {
  const folder = dirname(path);
  if (process.getuid!() !== 0 || folder === path) return true;
  const { uid, gid, mode } = attempt(() => lstatSync(folder)) ?? { uid: 1, gid: 1, mode: 0 };
  return (uid === 0 || (mode & (process.getgroups!().includes(gid) ? 0o010 : 0o001)) !== 0) && isReachable(folder);
}
