// Ways in which a sandbox that works as it was told to may still surprise its user.

import { existsSync, readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import process from "node:process";
import { parse } from "smol-toml";
import { quote } from "../../../core/text.ts";
import { attempt } from "../../system/attempt.ts";
import { findSystemProgram } from "./sandbox/system.ts";
import type { View } from "./sandbox/view.ts";

/** git runs inside, as a repository's config can name programs, and an earlier command may have written that. */
export async function warnOfTrackedFiles(
  hidden: readonly string[],
  { view, succeeds }: { view: View; succeeds(command: string[]): Promise<boolean> },
): Promise<string[]> {
  const git = findSystemProgram("git");
  const warnings: string[] = [];
  for (const path of git ? hidden.map((path) => resolve(path)) : []) {
    if (!view.isVisible(dirname(path)) || !isInRepository(dirname(path))) continue;
    const options = ["-C", dirname(path), "-c", "core.fsmonitor=false", "--literal-pathspecs"];
    if (!await succeeds([git!, ...options, "ls-files", "--error-unmatch", "--", path])) continue;
    warnings.push(
      `warning: git tracks ${
        quote(path)
      }, so the command can read it from the repository, and a commit inside may delete it`,
    );
  }
  return warnings;
}

function isInRepository(folder: string): boolean {
  return existsSync(`${folder}/.git`) || folder !== "/" && isInRepository(dirname(folder));
}

/** Bun has run these before Underpass has begun. */
export function warnOfBunPreload(): string[] {
  if (!("Bun" in globalThis) || process.execArgv.some((word) => /^(?:-c|--config)\b/.test(word))) return [];
  const path = resolve("bunfig.toml");
  if (!attempt(() => parse(readFileSync(path, "utf8")).preload)?.toString()) return [];
  return [
    `warning: Bun has run the preload of ${quote(path)} outside the sandbox; ` +
    "start Underpass with bun --config=/dev/null, or with Node or Deno",
  ];
}
