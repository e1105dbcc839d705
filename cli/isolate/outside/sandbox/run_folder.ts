// Most services have their sockets in /run, also those that start later. So it is emptied of all that is not needed.

import { existsSync, lstatSync, readlinkSync, realpathSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import process from "node:process";
import { isBelow } from "./aliases.ts";

/** Parts of /run that hold programs and files rather than services. */
const KEPT = ["current-system", "booted-system", "wrappers", "opengl-driver", "media", "secrets", "lock", "shm"];

export function emptyRun(needed: string[]): { mounts: string[]; hides(path: string): boolean } {
  const emptied = [...new Set(["/run", "/var/run"].filter(existsSync).map((path) => realpathSync(path)))];
  const isInRun = (path: string): boolean => emptied.some((folder) => isBelow(path, folder) && path !== folder);
  const wanted = [...KEPT.map((name) => `/run/${name}`), ...needed].filter(existsSync);
  const targets = [...new Set(wanted.map((path) => realpathSync(path)))].filter(isInRun);
  const kept = targets.filter((path) => !targets.some((other) => other !== path && isBelow(path, other)));
  const hides = (path: string): boolean => isInRun(path) && !kept.some((folder) => isBelow(path, folder));
  const links = [...new Set(wanted.flatMap((path) => [...linksOnTheWayTo(path)]))].filter(hides);
  const userFolder = privateRunFolder();
  return {
    mounts: [
      ...emptied.flatMap((path) => ["--tmpfs", path]),
      ...userFolder ? ["--dir", userFolder] : [],
      ...kept.flatMap((path) => ["--bind", path, path]),
      ...links.flatMap((path) => ["--symlink", readlinkSync(path), path]),
    ],
    hides,
  };
}

/** It is made anew inside, and programs insist that only its owner may enter it. */
export function privateRunFolder(): string | undefined {
  const folder = process.env.XDG_RUNTIME_DIR;
  return folder?.startsWith("/run/") ? folder : undefined;
}

function* linksOnTheWayTo(path: string): Iterable<string> {
  if (path === "/" || !existsSync(path)) return;
  yield* linksOnTheWayTo(dirname(path));
  const parent = realpathSync(dirname(path));
  const entry = join(parent, basename(path));
  if (!lstatSync(entry).isSymbolicLink()) return;
  yield entry;
  yield* linksOnTheWayTo(resolve(parent, readlinkSync(entry)));
}
