// --hide: paths that the command cannot read, by any name.

import { existsSync, lstatSync, readdirSync, statSync } from "node:fs";
import { dirname, join, relative, resolve } from "node:path";
import { usageError } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { attempt } from "../../../system/attempt.ts";
import { mountedParts } from "./aliases.ts";
import type { Cover } from "./lost_covers.ts";
import { isBelow, isBelowAny, realPathOf, stepsTo } from "./paths.ts";
import type { View } from "./view.ts";
import { refuseReplaceableLink } from "./writable.ts";

/** Of all hidden folders together, in the search for hard links. */
const MAX_ENTRIES = 1_000_000;

/** `needed` are the paths without which the command cannot run. Gives the covers that the host could remove. */
export function hidePaths(
  view: View,
  written: readonly string[],
  { writable, needed }: { writable: string[]; needed: string[] },
): Cover[] {
  for (const path of written) refuseReplaceableLink("hide", path, writable);
  const given = written.map((path) => resolve(path));
  const present = outermost(given.filter(existsSync).map(realPathOf));
  const shut = [...needed, ...writable].find((path) => isBelowAny(path, present));
  if (shut) throw usageError(`\`hide\`: the command needs ${quote(shut)}, which that would hide; name less`);
  refuseHardLinks(present);

  const covers: Cover[] = [];
  const conceal = (path: string, kind: "file" | "folder" | "missing"): void => {
    if (view.isVisible(path) && !view.conceal(path, kind)) covers.push({ path, loss: "read" });
  };
  const parts = present.flatMap((path) => [path, ...mountedParts(path, view.mounts)]);
  for (const path of outermost(parts.flatMap((part) => view.namesOf(part)))) {
    // Moved, it would not be found by the next run.
    for (const folder of stepsTo(dirname(path))) view.pin(folder);
    conceal(path, statSync(path).isDirectory() ? "folder" : "file");
  }
  for (const path of given.filter((path) => !existsSync(path))) {
    let folder = dirname(path);
    while (!existsSync(folder)) folder = dirname(folder);
    if (folder === dirname(path)) conceal(join(realPathOf(folder), relative(folder, path)), "missing");
    else covers.push({ path, loss: "read" });
  }
  return covers;
}

function outermost(paths: string[]): string[] {
  return [...new Set(paths)].filter((path) => !paths.some((other) => other !== path && isBelow(path, other)));
}

/** No mount covers a second link, and nothing tells where it is. */
function refuseHardLinks(paths: string[]): void {
  const unfound = new Map<string, { path: string; links: number }>();
  const queue = [...paths];
  for (let seen = 0, path; (path = queue.pop()); seen++) {
    if (seen === MAX_ENTRIES) throw usageError(`\`hide\`: these hold more than ${MAX_ENTRIES} files; name less`);
    const here = path;
    const stats = attempt(() => lstatSync(here));
    if (stats?.isDirectory()) {
      for (const name of attempt(() => readdirSync(here)) ?? []) queue.push(`${here}/${name}`);
    }
    if (!stats?.isFile() || stats.nlink < 2) continue;
    const key = `${stats.dev} ${stats.ino}`;
    const links = (unfound.get(key)?.links ?? stats.nlink) - 1;
    if (links === 0) unfound.delete(key);
    else unfound.set(key, { path, links });
  }
  for (const { path } of unfound.values()) {
    throw usageError(
      `\`hide\`: ${quote(path)} has another hard link, by which the command could read it; hide that too`,
    );
  }
}
