// Keeps the command from changing the run's own files, and from reading those that hold passwords.

import { readdirSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { basename, dirname, resolve } from "node:path";
import process from "node:process";
import { readTextFile } from "../../../../adapters/files.ts";
import { usageError } from "../../../../core/errors.ts";
import { quote } from "../../../../core/text.ts";
import { filesOf, isReloaded, type OwnFile } from "../../../settings/files.ts";
import type { Gathered } from "../../../settings/sources.ts";
import { attempt } from "../../../system/attempt.ts";
import type { Cover } from "./lost_covers.ts";
import { isBelow, isLink, realPathOf, stepsTo, userMayChange } from "./paths.ts";
import type { View } from "./view.ts";
import { temporaryFolders } from "./writable.ts";

const SECRET_FILES = ["htpasswd", "tlsKey"];
const MAY_HOLD_A_LOGIN = /@|\\[uUx]|password|^\s*["']?(?:upstream-)?user\b/m;

/** Gives the covers that the host could remove. */
export function protectFiles(view: View, settings: Gathered, writable: readonly string[]): Cover[] {
  const files = realFiles(settings);
  const needed = [process.cwd(), homedir(), ...temporaryFolders(), ...writable];
  for (const file of files.filter(isReloaded)) {
    for (const folder of foldersOf(file.path).filter((folder) => view.canChange(folder) || view.canChange(file.path))) {
      const isFree = !needed.some((path) => isBelow(path, folder));
      if (isFree && (settings.autoReload || isSetAside(folder, files))) {
        for (const name of view.namesOf(folder)) view.show(name, "read");
      } else if (settings.autoReload) throw cannotReload(file.path);
    }
  }
  return files.flatMap((file) => protect(view, file, settings));
}

/** Throws if the command could have had a hand in these settings, or could read a secret of theirs. */
export function checkReload(view: View, { before, after }: Record<"before" | "after", Gathered>): void {
  for (const { name, path } of filesOf(after)) {
    if (filesOf(before).some((known) => known.name === name && known.path === path)) continue;
    throw usageError(`\`${name}\`: under --isolate, another file takes a restart`);
  }
  for (const { path } of realFiles(after).filter(isReloaded)) {
    const real = realPathOf(path);
    if ([...foldersOf(path), real].some((place) => view.canChange(place))) throw cannotReload(path);
    if (statSync(real).nlink > 1 && userMayChange(real)) throw hardLinked(path);
  }
}

function protect(view: View, { name, path }: OwnFile, { autoReload }: Gathered): Cover[] {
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
    return isAtRisk ? [{ path: real, loss: "change" }] : [];
  }
  // A link that is swapped, as in a Kubernetes volume, leads to a new file in a new folder beside it.
  const links = steps.filter((step) => isLink(step) && isBelow(real, dirname(step)) && realPathOf(step) === real);
  for (const link of links.filter((link) => view.isVisible(link) && !view.canChange(dirname(link)))) {
    view.conceal(link, "missing");
  }
  for (const backup of backupsOf(real).flatMap((path) => view.namesOf(path))) view.conceal(backup, "file");
  const lasting = view.namesOf(real).map((alias) => view.conceal(alias, "file"));
  return lasting.includes(false) ? [{ path: real, loss: "read" }] : [];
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
  return filesOf(settings).filter(({ path }) => statSync(path).isFile());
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
  return usageError(
    `\`autoReload\`: the command could change ${quote(path)}, as it can write in that folder; ` +
      "move the file to a folder of its own, such as ~/.config/underpass/",
  );
}

function hardLinked(path: string): Error {
  return usageError(`${quote(path)} has another hard link, by which the command could reach it; give a copy`);
}
