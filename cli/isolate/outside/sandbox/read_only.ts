// What --writable does beyond its own paths: the command gets temporary directories and terminals of its own.

import { existsSync, readdirSync, readlinkSync, statSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { dirname } from "node:path";
import process from "node:process";
import { attempt } from "../../../system/attempt.ts";
import { isBelowAny, isLink, realPathOf, stepsTo, userMayChange } from "./paths.ts";
import type { View } from "./view.ts";

export function temporaryFolders(): string[] {
  return [...new Set(["/tmp", "/var/tmp", "/dev/shm", tmpdir()].filter(existsSync).map(realPathOf))];
}

/** `needed` are paths that stay in sight, with all that lies beside them, if they are in a temporary directory. */
export function ownTemporaryFolders(view: View, { ruled, needed }: { ruled: string[]; needed: string[] }): void {
  const steps = [homedir(), ...needed].flatMap((path) => [...stepsTo(path)]);
  for (const folder of temporaryFolders().filter((folder) => !isBelowAny(folder, ruled))) {
    if (folder === process.cwd() || folder === homedir()) {
      view.show(folder, "read");
      continue;
    }
    view.add(folder, "own", ["--tmpfs", folder]);
    for (const path of new Set(steps.filter((step) => dirname(step) === folder))) {
      if (!temporaryFolders().includes(path)) view.show(path, "read");
    }
  }
}

/**
 * Puts the user's other terminals and message queues out of reach. bubblewrap has no read-only mount with devices, and
 * its own /dev would cost anyone but root the capture. So for them an outer bubblewrap makes one in `scratch`, and this
 * gives its arguments.
 */
export function ownDevices(view: View, scratch: string): string[] | undefined {
  if (userMayChange("/dev")) return void view.add("/dev", "own", ["--dev", "/dev"]);
  view.add("/dev", "read", ["--dev-bind", "/dev", "/dev"]);
  for (const { point, type } of view.mounts) {
    if (type === "devpts" && view.isVisible(point)) view.add(point, "own", ["--dev-bind", `${scratch}/dev/pts`, point]);
    if (type === "mqueue" && view.isVisible(point)) view.add(point, "own", ["--tmpfs", point]);
  }
  coverDevices(view, (path) => /^\/dev\/(?:tty\d|vcs|vsock|vhost-vsock)/.test(path));
  // The run's own terminal needs a name, for `tty` and its like.
  const terminal = [0, 1, 2].map((descriptor) => attempt(() => readlinkSync(`/proc/self/fd/${descriptor}`)))
    .find((path) => /^\/dev\/(?:pts\/|tty)\d+$/.test(path ?? "") && existsSync(path!));
  if (terminal && existsSync("/dev/console")) {
    view.add("/dev/console", undefined, ["--dev-bind", terminal, "/dev/console"]);
  }
  return ["--unshare-user", "--die-with-parent", "--dev-bind", "/", "/", "--dev", `${scratch}/dev`];
}

/** Root, or a member of the group "disk", would reach any file through them. */
export function coverDisks(view: View): void {
  coverDevices(view, (path) => statSync(path).isBlockDevice());
}

function coverDevices(view: View, isMeant: (path: string) => boolean): void {
  for (const path of readdirSync("/dev").map((name) => `/dev/${name}`)) {
    if (!attempt(() => !isLink(path) && isMeant(path)) || !userMayChange(path) || !view.isVisible(path)) continue;
    view.add(path, "none", ["--ro-bind", "/dev/null", path]);
  }
}
