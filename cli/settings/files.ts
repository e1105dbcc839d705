import { statSync } from "node:fs";
import { isPathFor, withoutFileUrl } from "../../adapters/files.ts";
import { listOf } from "../../core/options/values.ts";
import { RuleList } from "../../core/policy/rule_list.ts";
import { SERVE_FLAGS } from "./flags.ts";
import type { Gathered } from "./sources.ts";

export interface OwnFile {
  /** The setting that names it. */
  name: string;
  path: string;
}

/** Every file that the settings name, the config and the log among them. */
export function filesOf({ configs: config, htpasswd, logFile, options }: Gathered): OwnFile[] {
  const values: Record<string, unknown>[] = [{ config, htpasswd, logFile, ...options }, ...usersIn(options)];
  return Object.keys(SERVE_FLAGS).filter((name) => SERVE_FLAGS[name].isFile || name === "config").flatMap((name) =>
    values.flatMap((section) => listOf(section[name] ?? [])).map((file) =>
      file instanceof RuleList ? file.file : withoutFileUrl(file)
    )
      .filter((file) => isPathFor({ ...SERVE_FLAGS[name], isFile: true }, file)).map((path) => ({ name, path }))
  );
}

/** The sections of the config's users, which may name rule files too. */
function usersIn({ users = {} }: Gathered["options"]): Record<string, unknown>[] {
  return Object.values(users) as Record<string, unknown>[];
}

/** The top level and each user's section. */
export function sectionsOf(options: Gathered["options"]): Record<string, unknown>[] {
  return [options as Record<string, unknown>, ...usersIn(options)];
}

/** The rule files that have been read, by the setting that names them. */
export function listsOf({ options }: Gathered, name: string): RuleList[] {
  return sectionsOf(options).flatMap((section) => listOf(section[name] ?? [])).filter((list) =>
    list instanceof RuleList
  );
}

export function isReloaded({ name }: OwnFile): boolean {
  return name !== "logFile" && name !== "summary";
}

/** Changes when the file that `path` leads to is written, replaced or removed. A pipe is read once, and never changes. */
export function stampOf(path: string): string {
  try {
    const stats = statSync(path);
    return stats.isFile() ? [stats.dev, stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join() : "no file";
  } catch {
    return "missing";
  }
}
