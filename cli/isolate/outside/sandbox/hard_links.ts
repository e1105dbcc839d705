// A mount covers one name of a file, and nothing tells where its other hard links are.

import { lstatSync, readdirSync, type Stats } from "node:fs";
import { dirname } from "node:path";
import { badOption } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { attempt } from "../../../system/attempt.ts";
import { isBelow } from "./paths.ts";
import type { View } from "./view.ts";

/** Of all the paths that are hidden whole. */
const MAX_ENTRIES = 1_000_000;
/** Of a directory that is only sampled, the nearest. */
const SAMPLED_ENTRIES = 10_000;
const READABLE_BY_OTHERS = 0o004;

interface Rule {
  readonly setting: string;
  readonly path: string;
}

export function checkHardLinks(view: View, rules: readonly Rule[]): void {
  const hasOpening = ({ path }: Rule): boolean =>
    rules.some((other) => other.setting !== "hide" && isBelow(other.path, path));
  const hidden = rules.filter(({ setting }) => setting === "hide");
  const whole = search(hidden.filter((rule) => !hasOpening(rule)), { limit: MAX_ENTRIES });
  if (!whole.isComplete) throw badOption("hide", `these hold more than ${MAX_ENTRIES} files; name less`);
  const { linked: [exposed] } = whole;
  if (exposed) {
    throw badOption(
      "hide",
      `${quote(exposed.path)} has another hard link, by which the command could read it; hide that too`,
    );
  }

  // A home is too large to search at each start, and package managers link their public caches into projects.
  const isHidden = (path: string): boolean => view.accessTo(path) === "none";
  const secret = search(hidden.filter(hasOpening), { limit: SAMPLED_ENTRIES, isWanted: isHidden }).linked
    .find(({ stats }) => !(stats.mode & READABLE_BY_OTHERS));
  if (secret) view.notes.push(`warning: ${quote(secret.path)} has another hard link, by which the command may read it`);
  const shielded = rules.filter(({ setting, path }) => setting === "readable" && view.canChange(dirname(path)));
  const { linked: [open] } = search(shielded, {
    limit: SAMPLED_ENTRIES,
    isWanted: (path) => view.accessTo(path) === "read",
  });
  if (open) view.notes.push(`warning: ${quote(open.path)} has another hard link, by which the command may change it`);
}

/** Finds the files that have more links than lie within these rules' paths. */
function search(
  rules: readonly Rule[],
  { limit, isWanted = () => true }: { limit: number; isWanted?(path: string): boolean },
): { linked: { path: string; stats: Stats }[]; isComplete: boolean } {
  const unfound = new Map<string, { path: string; stats: Stats; links: number }>();
  const queue = new Set(rules.map(({ path }) => path));
  let seen = 0;
  for (const path of queue) {
    if (seen++ === limit) break;
    const stats = isWanted(path) ? attempt(() => lstatSync(path)) : undefined;
    if (stats?.isDirectory() && queue.size <= limit) {
      for (const name of attempt(() => readdirSync(path)) ?? []) queue.add(`${path}/${name}`);
    }
    if (!stats?.isFile() || stats.nlink < 2) continue;
    const key = `${stats.dev} ${stats.ino}`;
    const links = (unfound.get(key)?.links ?? stats.nlink) - 1;
    if (links === 0) unfound.delete(key);
    else unfound.set(key, { path, stats, links });
  }
  return { linked: [...unfound.values()], isComplete: seen <= limit };
}
