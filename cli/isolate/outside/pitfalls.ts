// Ways in which a sandbox that works as it was told to may still surprise its user.

import { existsSync, readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import process from "node:process";
import { parse } from "smol-toml";
import { quote } from "../../../core/text.ts";
import type { Gathered } from "../../settings/sources.ts";
import { attempt } from "../../system/attempt.ts";
import { findSystemProgram } from "./sandbox/system.ts";
import type { View } from "./sandbox/view.ts";

/** git runs inside, as a repository's config can name programs, and an earlier command may have written that. */
export async function warnOfGit(
  { hide = [], readable = [] }: Gathered["run"],
  { view, outputOf }: { view: View; outputOf(command: string[]): Promise<unknown> },
): Promise<string[]> {
  const program = findSystemProgram("git");
  const git = async (folder: string, ...words: string[]): Promise<string> => {
    if (!program || !view.isVisible(folder) || !isInRepository(folder)) return "";
    const options = ["-C", folder, "-c", "core.fsmonitor=false", "--literal-pathspecs"];
    return String(await outputOf([program, ...options, ...words]) ?? "").trim();
  };
  const warnings: string[] = [];
  for (const path of hide.map((path) => resolve(path))) {
    if (!await git(dirname(path), "ls-files", "--", path)) continue;
    warnings.push(
      `warning: git tracks ${
        quote(path)
      }, so the command can read it from the repository, and a commit inside may delete it`,
    );
  }
  for (
    const project of new Set(readable.flatMap((path) => /^(.*)\/\.git(?:\/hooks)?$/.exec(resolve(path))?.[1] ?? []))
  ) {
    const hooks = await git(project, "config", "--path", "core.hooksPath");
    if (!hooks || view.accessTo(resolve(project, hooks)) !== "write") continue;
    warnings.push(
      `warning: git takes its hooks from ${quote(hooks)}, which the command can change; add that to --readable`,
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
