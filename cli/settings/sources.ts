import { phraseOf, usageError } from "../../core/errors.ts";
import { LISTENING, SETTINGS } from "../../core/options/settings.ts";
import { type Parsed, parseOptions } from "../../core/options/table.ts";
import type { ServeOptions } from "../../core/options/types.ts";
import { listOf } from "../../core/options/values.ts";
import { kebab, partsOf, worded } from "../../core/phrase.ts";
import { quote } from "../../core/text.ts";
import { environmentSource } from "./environment.ts";
import { extendedConfig } from "./extends.ts";
import { CLI_SETTINGS, FORWARD_FLAGS, RUN_FLAGS, SERVE_FLAGS, type Source } from "./flags.ts";

export interface Gathered extends Parsed<typeof CLI_SETTINGS> {
  options: ServeOptions;
  /** Only `run` asks for these, so a server that shares its config passes over them. */
  readonly run: Parsed<typeof RUN_FLAGS>;
  /** The config file's path, and then those that it extends. */
  configs: string[];
  /** Where the allow list is written, if `--allow` would replace it rather than add to it. */
  allowListIn?: string;
  /** About settings that may not mean what they seem to. Those of `runWarnings` concern only `run`. */
  warnings: string[];
  runWarnings: string[];
  /** Runs `action`, and words its complaint in terms of where the setting came from. */
  blame<T>(action: () => T | Promise<T>): Promise<T>;
}

/** A flag beats a variable, which beats the config file. Every setting is present, so a reload can also remove one. */
export async function gatherSettings(flags: Record<string, unknown>): Promise<Gathered> {
  const environment = environmentSource();
  const path = (flags.config ?? environment.values.config) as string | undefined;
  const fromFlags: Source = { values: flags, labels: new Map() };
  const config = path === undefined ? undefined : extendedConfig(path);
  const sources = [...config ? [config] : [], environment, fromFlags];
  const { warnings = [], runWarnings = [] } = config ?? {};
  const values: Record<string, unknown> = Object.fromEntries(Object.keys(SERVE_FLAGS).map((name) => [name, undefined]));
  const labels = new Map<string, string>();
  for (const source of sources) {
    if ("listen" in source.values || "port" in source.values) values.listen = values.port = undefined;
    warnings.push(...dropped(["deny", "denyFile"], { values, labels }, source));
    runWarnings.push(...dropped(["writable"], { values, labels }, source));
    Object.assign(values, source.values);
    for (const name of Object.keys(source.values)) labels.delete(name);
    for (const [name, label] of source.labels) labels.set(name, label);
  }

  async function blame<T>(action: () => T | Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      throw usageError(inCliTerms(error, labels), error);
    }
  }

  // What one source protects must not lose that because another names a second.
  for (const name of ["hide", "readable", "hideEnv"]) {
    const all = sources.flatMap((source) => listOf(source.values[name] ?? []));
    values[name] = all.length > 0 ? all : undefined;
  }
  const pick = (isWanted: (name: string) => boolean): object =>
    Object.fromEntries(Object.entries(values).filter(([name]) => isWanted(name)));
  return {
    ...await blame(() => parseOptions(CLI_SETTINGS, pick((name) => name in CLI_SETTINGS))),
    options: pick((name) => name in SETTINGS || name in LISTENING),
    get run() {
      return parseOptions(RUN_FLAGS, pick((name) => name in RUN_FLAGS));
    },
    configs: config?.files ?? [],
    allowListIn: flags.allow || !values.allow ? undefined : environment.labels.get("allow") ?? `allow in ${path}`,
    warnings,
    runWarnings,
    blame,
  };
}

/** Warnings for those of these lists that lose something when a later source replaces them. */
function dropped(names: string[], before: Source, replacing: Source): string[] {
  return names.filter((name) => name in replacing.values).flatMap((name) => {
    const kept = new Set(listOf(replacing.values[name]).map(String));
    const lost = listOf(before.values[name] ?? []).map(String).filter((item) => !kept.has(item));
    if (lost.length === 0) return [];
    const label = replacing.labels.get(name) ?? `--${kebab(name)}`;
    const others = lost.length > 1 ? ` and ${lost.length - 1} more` : "";
    return [`${label} replaces ${before.labels.get(name)}, and so drops ${quote(lost[0])}${others}`];
  });
}

/**
 * A complaint begins with where its setting came from. A file's own "name:line" says more than the flag that named it.
 */
export function inCliTerms(error: unknown, labels: ReadonlyMap<string, string> = new Map()): string {
  const parts = partsOf(phraseOf(error));
  const place = parts.findIndex((part) => typeof part === "object" && "place" in part);
  return worded(place < 0 ? parts : parts.slice(place), {
    option(name, { isFirst }) {
      const isFlag = [SERVE_FLAGS, FORWARD_FLAGS, RUN_FLAGS].some((table) => Object.hasOwn(table, name));
      return isFirst && labels.get(name) || (isFlag ? `--${kebab(name)}` : name);
    },
  });
}
