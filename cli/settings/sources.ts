import { messageOf, usageError } from "../../core/errors.ts";
import { type Parsed, parseOptions } from "../../core/options/table.ts";
import type { ServeOptions } from "../../core/options/types.ts";
import { configSource } from "./config_file.ts";
import { environmentSource } from "./environment.ts";
import { CLI_SETTINGS, FORWARD_FLAGS, kebab, RUN_FLAGS, SERVE_FLAGS, type Source } from "./flags.ts";

export interface Gathered extends Parsed<typeof CLI_SETTINGS> {
  options: ServeOptions;
  /** The config file's path. */
  config?: string;
  /** Runs `action`, and words its complaint in terms of where the setting came from. */
  blame<T>(action: () => T | Promise<T>): Promise<T>;
}

/** A flag beats a variable, which beats the config file. Every setting is present, so a reload can also remove one. */
export async function gatherSettings(flags: Record<string, unknown>): Promise<Gathered> {
  const environment = environmentSource();
  const path = (flags.config ?? environment.values.config) as string | undefined;
  const fromFlags: Source = { values: flags, labels: new Map() };
  const sources = [...path === undefined ? [] : [configSource(path)], environment, fromFlags];
  const values: Record<string, unknown> = Object.fromEntries(Object.keys(SERVE_FLAGS).map((name) => [name, undefined]));
  const labels = new Map<string, string>();
  for (const source of sources) {
    if ("listen" in source.values || "port" in source.values) values.listen = values.port = undefined;
    Object.assign(values, source.values);
    for (const name of Object.keys(source.values)) labels.delete(name);
    for (const [name, label] of source.labels) labels.set(name, label);
  }

  async function blame<T>(action: () => T | Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      throw usageError(inCliTerms(messageOf(error), labels), error);
    }
  }

  const { config: _config, check: _check, htpasswd, log, logFile, ...options } = values;
  return { options, config: path, blame, ...await blame(() => parseOptions(CLI_SETTINGS, { htpasswd, log, logFile })) };
}

/** The library names options in backticks. A file's own "name:line" says more than the option that named the file. */
export function inCliTerms(message: string, labels: ReadonlyMap<string, string> = new Map()): string {
  return message.replace(/^`\w+File`: (?=[^"]*?:\d+: )/, "").replace(
    /`([^`]+)`/g,
    (whole, name: string, offset: number) => {
      const isFlag = [SERVE_FLAGS, FORWARD_FLAGS, RUN_FLAGS].some((table) => Object.hasOwn(table, name));
      return (offset === 0 && labels.get(name)) || (isFlag ? `--${kebab(name)}` : offset === 0 ? name : whole);
    },
  );
}
