import { statSync } from "node:fs";
import { isPath } from "../../adapters/files.ts";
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
export function filesOf({ config, htpasswd, logFile, options }: Gathered): OwnFile[] {
  const values: Record<string, unknown> = { config, htpasswd, logFile, ...options };
  return Object.keys(SERVE_FLAGS).filter((name) => SERVE_FLAGS[name].isFile || name === "config").flatMap((name) =>
    listOf(values[name] ?? []).map((file) => file instanceof RuleList ? file.file : file).filter(isPath)
      .map((path) => ({ name, path }))
  );
}

export function isReloaded({ name }: OwnFile): boolean {
  return name !== "logFile";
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
