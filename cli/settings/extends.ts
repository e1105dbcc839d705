// A config file together with those that it extends.

import { realpathSync } from "node:fs";
import { messageOf, usageError } from "../../core/errors.ts";
import { USER_SETTINGS } from "../../core/options/settings.ts";
import type { Table } from "../../core/options/table.ts";
import { listOf } from "../../core/options/values.ts";
import { attempt } from "../system/attempt.ts";
import { configSource } from "./config_file.ts";
import { RUN_FLAGS, SERVE_FLAGS, type Source } from "./flags.ts";

const MAX_FILES = 64;
const FLAGS: Table = { ...SERVE_FLAGS, ...RUN_FLAGS };

type Values = Source["values"];

/** Lists add up. Of single values, the extending file's wins, and of two that it extends, the later's. */
export function extendedConfig(first: string): Source & { files: string[]; warnings: string[] } {
  const whole = {
    values: {},
    labels: new Map<string, string>(),
    warnings: [] as string[],
    runWarnings: [] as string[],
    files: [] as string[],
  };
  const seen = new Set<string>();

  /** `chain` leads from the first file to the one that names this. A file that is reached twice counts once. */
  function add(path: string, chain: { path: string; real: string }[], where?: string): void {
    const real = attempt(() => realpathSync(path)) ?? path;
    if (chain.some((file) => file.real === real)) {
      throw usageError(
        `${where}: these files extend each other: ${[...chain.map((file) => file.path), path].join(", ")}`,
      );
    }
    whole.files.push(path);
    if (whole.files.length > MAX_FILES) throw usageError(`${where}: a config may extend ${MAX_FILES} files at most`);
    if (seen.has(real)) return;
    seen.add(real);
    const { values: { extends: bases = [], ...values }, labels, runWarnings = [] } = read(path, where);
    // A failed download leaves an empty file, and with it no allow list.
    if (where && labels.size === 0) whole.warnings.push(`${where}: ${path} has no settings`);
    for (const base of listOf(bases)) {
      if (typeof base !== "string") throw usageError(`${labels.get("extends")}: give a path, or a list of paths`);
      add(base, [...chain, { path, real }], labels.get("extends"));
    }
    whole.values = merged(whole.values, values, FLAGS);
    whole.runWarnings.push(...runWarnings);
    for (const [name, label] of labels) {
      const isList = FLAGS[name.split(".").at(-1)!]?.many;
      whole.labels.set(name, isList && whole.labels.has(name) ? `${whole.labels.get(name)} or ${label}` : label);
    }
  }

  add(first, []);
  return whole;
}

function read(path: string, where: string | undefined): Source {
  try {
    return configSource(path);
  } catch (error) {
    throw where ? usageError(`${where}: ${messageOf(error)}`, error) : error;
  }
}

function merged(base: Values, own: Values, table: Table): Values {
  const { listen: _listen, port: _port, ...unmoved } = base;
  const result = "listen" in own || "port" in own ? unmoved : { ...base };
  for (const [name, value] of Object.entries(own)) {
    if (name === "users") result.users = mergedUsers(base.users as Values | undefined, value as Values);
    else result[name] = table[name].many && name in base ? [...listOf(base[name]), ...listOf(value)] : value;
  }
  return result;
}

function mergedUsers(base: Values = {}, own: Values): Values {
  const known = new Map(Object.entries(base));
  const changed = Object.entries(own).map((
    [name, values],
  ) => [name, merged(known.get(name) as Values ?? {}, values as Values, USER_SETTINGS)]);
  return Object.fromEntries([...known, ...changed]);
}
