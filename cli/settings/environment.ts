import process from "node:process";
import { isPermitted } from "../../adapters/permissions.ts";
import { usageError } from "../../core/errors.ts";
import type { Table } from "../../core/options/table.ts";
import { kebab } from "../../core/phrase.ts";
import { nearest } from "../../core/text.ts";
import { variable } from "../system/variables.ts";
import { RUN_FLAGS, SERVE_FLAGS, type Source } from "./flags.ts";

const PREFIX = "UNDERPASS_";
/** Of the flags of `run`, those that ask for safety are read, as they must not be passed over. */
const { publish: _publish, allowSocket: _allowSocket, ...FOR_RUN } = RUN_FLAGS;
const SETTINGS: Table = { ...SERVE_FLAGS, ...FOR_RUN };
/** An empty variable is usually an accident of templating. It empties only these lists, which then let nothing through. */
const STRICT_WHEN_EMPTY = ["allow", "allowFile", "allowClient", "user", "writable"];
/** White space between a login's ":" and its "@" belongs to the password. */
const BETWEEN_URLS = /(?<!:\/\/[^\s@/:]+:[^@/]*),?\s+|,?\s+(?![^@:/]*@)/;

/** The UNDERPASS_* variables. In a list, white space parts the values; in a list of logins or paths, a line end. */
export function environmentSource(): Source {
  const names = new Map(
    Object.keys(SETTINGS).filter((name) => SETTINGS[name].help && name !== "check")
      .map((name) => [PREFIX + kebab(name).replaceAll("-", "_").toUpperCase(), name]),
  );
  if (isPermitted({ name: "env" })) rejectSlips(Object.keys(process.env), [...names.keys()]);
  const source: Source = { values: {}, labels: new Map() };
  for (const [label, name] of names) {
    const value = variable(label);
    if (value === undefined || isFromKubernetes(label, value)) continue;
    const { many, isFile } = SETTINGS[name];
    if (many && !value.trim() && !STRICT_WHEN_EMPTY.includes(name)) continue;
    if (!many && value === "" && name in FOR_RUN) continue;
    const separator = isFile || name === "user" ? /\r?\n/ : name === "upstream" ? BETWEEN_URLS : /,?\s+/;
    source.values[name] = many ? value.split(separator).filter(Boolean) : value;
    source.labels.set(name, label);
  }
  return source;
}

/** Kubernetes sets these in every pod beside a service whose name begins with "underpass". */
function isFromKubernetes(label: string, value: string): boolean {
  return /_SERVICE_(?:HOST|PORT(?:_\w+)?)$|_PORT_\d+_(?:TCP|UDP|SCTP)(?:_PROTO|_PORT|_ADDR)?$/.test(label) ||
    label.endsWith("_PORT") && /^(?:tcp|udp|sctp):\/\//.test(value);
}

/** A mistyped UNDERPASS_ALLOW would allow everything. Names far from any of ours may be someone else's. */
function rejectSlips(present: string[], known: readonly string[]): void {
  const suffixes = known.map((label) => label.slice(PREFIX.length));
  for (const label of present) {
    if (!label.startsWith(PREFIX) || known.includes(label) || isFromKubernetes(label, variable(label)!)) continue;
    const meant = nearest(label.slice(PREFIX.length), suffixes);
    if (meant) throw usageError(`unknown variable ${label}; did you mean ${PREFIX}${meant}?`);
  }
}
