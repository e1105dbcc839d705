// Most services have their sockets in /run, also those that start later. So it is emptied of all that is not needed.

import { existsSync, readlinkSync } from "node:fs";
import process from "node:process";
import { isBelowAny, isLink, realPathOf, stepsTo } from "./paths.ts";
import type { View } from "./view.ts";

/** Parts of /run that hold programs and files rather than services. */
const KEPT = ["current-system", "booted-system", "wrappers", "opengl-driver", "media", "secrets", "lock", "shm"];

export function emptyRun(view: View, needed: string[], access: "write" | "read"): void {
  const emptied = [...new Set(["/run", "/var/run"].filter(existsSync).map(realPathOf))];
  for (const path of emptied) view.add(path, "own", ["--tmpfs", path]);
  const userFolder = privateRunFolder();
  if (userFolder) view.add(userFolder, undefined, ["--dir", userFolder]);

  const wanted = [...KEPT.map((name) => `/run/${name}`), ...needed].filter(existsSync);
  const isLost = (path: string): boolean =>
    isBelowAny(path, emptied) && !emptied.includes(path) && view.accessTo(path) === "own";
  for (const path of wanted.map(realPathOf).sort().filter(isLost)) {
    if (path === "/run/lock" && access === "read") view.add(path, undefined, ["--dir", path]);
    else if (isLost(path)) view.show(path, access);
  }
  for (const link of wanted.flatMap((path) => [...stepsTo(path)]).filter(isLink).filter(isLost)) {
    view.link(link, readlinkSync(link));
  }
}

/** It is made anew inside, and programs insist that only its owner may enter it. */
export function privateRunFolder(): string | undefined {
  const folder = process.env.XDG_RUNTIME_DIR;
  return folder?.startsWith("/run/") ? folder : undefined;
}
