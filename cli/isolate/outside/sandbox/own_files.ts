// Keeps the command from changing the run's own files, and from reading those that hold passwords.

import { readdirSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { basename, dirname, resolve } from "node:path";
import process from "node:process";
import { readTextFile } from "../../../../adapters/files.ts";
import { badOption, usageError } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { filesOf, isReloaded, type OwnFile } from "../../../settings/files.ts";
import type { Gathered } from "../../../settings/sources.ts";
import { attempt } from "../../../system/attempt.ts";
import { isBelow, isLink, realPathOf, stepsTo, userMayChange } from "./paths.ts";
import type { View } from "./view.ts";
import { temporaryFolders } from "./read_only.ts";

const SECRET_FILES = ["htpasswd", "tlsKey"];
const MAY_HOLD_A_LOGIN = /@|\\[uUx]|password|^\s*["']?(?:upstream-)?user\b/m;

export function protectFiles(view: View, settings: Gathered, writable: readonly string[]): void {
  const files = realFiles(settings);
  const needed = [process.cwd(), homedir(), ...temporaryFolders(), ...writable];
  for (const file of files.filter(isReloaded)) {
    const isChangeable = view.canChange(realPathOf(resolve(file.path)));
    for (const folder of foldersOf(file.path).filter((folder) => isChangeable || view.canChange(folder))) {
      const isFree = !needed.some((path) => isBelow(path, folder));
      if (isFree && (settings.autoReload || isSetAside(folder, files))) {
        for (const name of view.namesOf(folder)) view.show(name, "read");
      } else if (settings.autoReload) throw cannotReload(file.path);
    }
  }
  for (const file of files) protect(view, file, settings);
}

/** Throws if the command could have had a hand in these settings, or could read a secret of theirs. */
export function checkReload(view: View, { before, after }: Record<"before" | "after", Gathered>): void {
  for (const { name, path } of filesOf(after)) {
    if (filesOf(before).some((known) => known.name === name && known.path === path)) continue;
    throw badOption(name, "under --isolate, another file takes a restart");
  }
  for (const { path } of realFiles(after).filter(isReloaded)) {
    const real = realPathOf(resolve(path));
    if ([...foldersOf(path), real].some((place) => view.canChange(place))) throw cannotReload(path);
    if (statSync(real).nlink > 1 && userMayChange(real)) throw hardLinked(path);
  }
}

function protect(view: View, { name, path }: OwnFile, { autoReload }: Gathered): void {
  if (/(?:^|\/)(?!\.\.?\/)[^/]+\/+(?:\.\/+)*\.\.(?:\/|$)/.test(path)) {
    throw usageError(`${quote(path)} has ".." behind a folder, which the command could replace; write it without`);
  }
  const real = realPathOf(resolve(path));
  // A config that is reloaded may get a login later.
  const isSecret = SECRET_FILES.includes(name) ||
    name === "config" && (autoReload || MAY_HOLD_A_LOGIN.test(readTextFile(path).text));
  if (statSync(real).nlink > 1 && (isSecret || userMayChange(real))) throw hardLinked(path);
  const steps = [...stepsTo(resolve(path))].filter((step) => step !== real);
  for (const step of steps) {
    if (!isLink(step)) view.pin(step);
    else if (view.canChange(dirname(step)) && !["/", "/dev"].includes(dirname(step))) {
      throw usageError(
        `${quote(step)} is a link, which the command could replace; give ${quote(realPathOf(step))} instead`,
      );
    }
  }
  if (!isSecret) {
    const isAtRisk = view.canChange(real) || view.canChange(dirname(real));
    for (const alias of isAtRisk ? view.namesOf(real) : []) view.show(alias, "read");
    if (isAtRisk) view.fragile.push({ path: real, kind: "read-only" });
    return;
  }
  // A link that is swapped, as in a Kubernetes volume, leads to a new file in a new folder beside it.
  const links = steps.filter((step) => isLink(step) && isBelow(real, dirname(step)) && realPathOf(step) === real);
  for (const link of links.filter((link) => view.isVisible(link) && !view.canChange(dirname(link)))) {
    view.conceal(link, "missing");
  }
  for (const backup of backupsOf(real).flatMap((path) => view.namesOf(path))) view.conceal(backup, "file");
  const lasting = view.namesOf(real).map((alias) => view.conceal(alias, "file"));
  if (lasting.includes(false)) view.fragile.push({ path: real, kind: "hidden" });
}

/** What editors leave beside a file has its secrets too. */
function backupsOf(path: string): string[] {
  const [folder, name] = [dirname(path), basename(path)];
  const isBackup = (entry: string): boolean =>
    /^[.#]?\/(?:[~#]|\.(?:bak|old|orig|save|sw[a-p]))$/.test(entry.replace(name, "/"));
  const entries = attempt(() => readdirSync(folder, { withFileTypes: true })) ?? [];
  return entries.filter((entry) => entry.isFile() && isBackup(entry.name)).map((entry) => `${folder}/${entry.name}`);
}

/** A pipe is left out: it has been read to its end. */
function realFiles(settings: Gathered): OwnFile[] {
  const { summary } = settings.run;
  return [...filesOf(settings), ...summary ? [{ name: "summary", path: summary }] : []].filter(({ path }) =>
    statSync(path).isFile()
  );
}

/** Whoever can write in one of these decides what `path` leads to. Their own places are kept by pins. */
function foldersOf(path: string): string[] {
  const links = [...stepsTo(resolve(path))].filter(isLink);
  return [...new Set([...links, realPathOf(resolve(path))].map((entry) => dirname(entry)))];
}

/** Whether a folder away from the project holds nothing but settings, so that no command would miss writing there. */
function isSetAside(folder: string, files: OwnFile[]): boolean {
  const own = files.filter(isReloaded).map(({ path }) => realPathOf(resolve(path)));
  const entries = attempt(() => readdirSync(folder));
  return !isBelow(folder, process.cwd()) && entries?.every((name) => own.includes(`${folder}/${name}`)) === true;
}

function cannotReload(path: string): Error {
  return badOption(
    "autoReload",
    `the command could change ${quote(path)}, as it can write in that folder; ` +
      "move the file to a folder of its own, such as ~/.config/underpass/",
  );
}

function hardLinked(path: string): Error {
  return usageError(`${quote(path)} has another hard link, by which the command could reach it; give a copy`);
}
