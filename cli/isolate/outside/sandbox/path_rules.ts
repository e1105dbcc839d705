// --hide, --readable and --writable: of those that cover a path, the deepest decides.

import { existsSync, readlinkSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join, relative, resolve } from "node:path";
import { badOption } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import type { Gathered } from "../../../settings/sources.ts";
import { mountedParts } from "./aliases.ts";
import { checkHardLinks } from "./hard_links.ts";
import { isBelow, isLink, realPathOf, stepsTo } from "./paths.ts";
import type { View } from "./view.ts";

const SETTINGS = ["hide", "readable", "writable"] as const;

export interface PathRule {
  readonly setting: typeof SETTINGS[number];
  /** As it was given, but absolute. */
  readonly given: string;
  /** With no link in it. */
  readonly path: string;
  readonly exists: boolean;
}

/** The outermost first. */
export function pathRules(run: Gathered["run"]): PathRule[] {
  const rules = SETTINGS.flatMap((setting) => (run[setting] ?? []).map((written) => ruleFor(setting, written)));
  for (const { setting, path } of rules) {
    const rival = rules.find((other) => other.path === path && other.setting !== setting);
    if (rival) throw badOption(setting, `${quote(path)} is also given as --${rival.setting}; keep one`);
  }
  return rules.sort((a, b) => a.path.length - b.path.length);
}

function nearestExisting(path: string): string {
  return existsSync(path) ? path : nearestExisting(dirname(path));
}

function ruleFor(setting: PathRule["setting"], written: string): PathRule {
  const given = resolve(written);
  const present = nearestExisting(given);
  const [path, exists] = [join(realPathOf(present), relative(present, given)), present === given];
  const refuse = (problem: string): Error => badOption(setting, `${quote(written)} ${problem}`);
  if (!exists && /[*?[{]/.test(relative(present, given))) {
    throw refuse("is a pattern; name each path, or its directory");
  }
  if (!exists && written.split(/[,:]/).slice(0, -1).some((part) => existsSync(part))) {
    throw refuse("is a list; give each path by itself");
  }
  if (!exists && setting === "writable") throw refuse("does not exist; make it first");
  if (path === "/") throw refuse("is everything; name less, or leave the flag out");
  return { setting, given, path, exists };
}

export function applyRules(view: View, rules: readonly PathRule[]): void {
  const of = (wanted: PathRule["setting"]): PathRule[] => rules.filter(({ setting }) => setting === wanted);
  // What is shown unasked, such as /run/secrets or a program in /tmp, is under the rules too.
  for (const path of view.shown()) {
    const rule = rules.findLast((rule) => isBelow(path, rule.path));
    if (rule?.path === path) continue;
    if (rule?.setting === "hide") view.withdraw(path);
    else if (rule) view.show(path, rule.setting === "writable" ? "write" : "read");
  }
  for (const { path } of of("writable")) view.show(path, "write");
  for (const { path, exists } of of("readable")) if (exists) view.show(path, "read");
  for (const rule of of("hide")) hide(view, rule);
  for (const rule of of("readable")) protect(view, rule);
  for (const rule of rules) keepInPlace(view, rule, { isConfined: of("writable").length > 0 });
  // Programs expect a home, if only an empty one.
  if (view.accessTo(homedir()) === "none" && existsSync(homedir())) {
    view.add(homedir(), undefined, ["--dir", homedir()]);
  }
  checkHardLinks(view, rules.filter(({ exists }) => exists));
  for (const { setting, given, exists } of rules) {
    if (!exists) view.notes.push(`warning: ${quote(given)} does not exist, so there is nothing for --${setting} yet`);
  }
}

function hide(view: View, { path, exists }: PathRule): void {
  const names = exists ? [path, ...mountedParts(path, view.mounts)].flatMap((part) => view.namesOf(part)) : [path];
  for (const name of names.sort((a, b) => a.length - b.length)) {
    // Mounts in a directory are hidden with it, unless a deeper rule shows them.
    if (!view.isVisible(name) || name !== path && isBelow(name, path)) continue;
    const kind = !exists ? "missing" : statSync(name).isDirectory() ? "folder" : "file";
    for (const folder of stepsTo(dirname(name))) view.pin(folder);
    if (!existsSync(dirname(name)) || !view.conceal(name, kind)) view.fragile.push({ path: name, kind: "hidden" });
  }
}

function protect(view: View, { given, path, exists }: PathRule): void {
  if (!exists) {
    if (!view.canChange(nearestExisting(dirname(path)))) return;
    throw badOption(
      "readable",
      `${quote(given)} does not exist, so the command could make it; check the path, or make it first`,
    );
  }
  const names = [path, ...mountedParts(path, view.mounts)].flatMap((part) => view.namesOf(part));
  for (const name of names.filter((name) => !isBelow(name, path) && view.accessTo(name) === "write")) {
    view.show(name, "read");
  }
  if (view.canChange(dirname(path))) view.fragile.push({ path, kind: "read-only" });
}

/** If the command could move a path aside, or point a link elsewhere, the rule would miss it in the next run. */
function keepInPlace(view: View, { setting, given, path }: PathRule, { isConfined }: { isConfined: boolean }): void {
  for (const step of stepsTo(given)) {
    if (!isLink(step)) {
      if (step !== path && setting === "readable") view.pin(step);
    } else if ((isConfined || setting === "readable") && view.canChange(dirname(step)) && dirname(step) !== "/") {
      throw badOption(
        setting,
        `${quote(step)} is a link, which the command could replace; give ${quote(path)} instead`,
      );
    } else if (setting !== "hide" && !view.isVisible(step)) view.link(step, readlinkSync(step));
  }
}
