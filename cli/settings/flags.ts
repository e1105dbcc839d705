// The flags of each command: the library's settings, and those that only the command line has.

import { homedir } from "node:os";
import { usageError } from "../../core/errors.ts";
import { GROUPS, SETTINGS } from "../../core/options/settings.ts";
import { many, type Table } from "../../core/options/table.ts";
import * as read from "../../core/options/values.ts";
import { parseRules } from "../../core/policy/rule.ts";
import { parsePort } from "../../core/policy/target.ts";
import { LOG_FORMATS, type LogFormat } from "../output/log.ts";

/** Settings from one place, and what that place calls each of them. */
export interface Source {
  values: Record<string, unknown>;
  labels: Map<string, string>;
  /** For `run`, about what its paths mean. */
  runWarnings?: string[];
}

export const CLI_SETTINGS = {
  htpasswd: { value: "FILE", isFile: true, parse: read.text, help: "Require a login from this file (bcrypt or apr1)" },
  log: { value: "pretty|json|none", parse: logFormat, help: "Records (default: pretty on a terminal, else json)" },
  logFile: { value: "FILE", isFile: true, parse: read.text, help: "Append JSON records to this file" },
  autoReload: { parse: read.boolean, help: "Reload when a config, rule, password or certificate file changes" },
};

export const SERVE_GROUPS: Record<string, Table> = {
  ...GROUPS,
  Clients: { ...GROUPS.Clients, htpasswd: CLI_SETTINGS.htpasswd },
  Other: {
    log: CLI_SETTINGS.log,
    logFile: CLI_SETTINGS.logFile,
    config: { value: "FILE", parse: read.text, help: "Read settings from this TOML file" },
    autoReload: CLI_SETTINGS.autoReload,
    check: { parse: read.boolean, help: "Check the settings and exit" },
  },
};

export const SERVE_FLAGS: Table = Object.assign({}, ...Object.values(SERVE_GROUPS));

const paths = { value: "PATH", isFile: true, ...many(path) };

export const RUN_FLAGS = {
  isolate: { parse: read.boolean, help: "Leave the command no other way out (Linux, with bubblewrap)" },
  publish: { value: "PORT", ...many(port), help: "Let the host's loopback reach this port inside" },
  writable: { ...paths, help: "Let the command write only here, and in temporary directories of its own" },
  readable: { ...paths, help: "Let the command read this, and not change it" },
  hide: { ...paths, help: "Keep the command from reading this; of these three, the deepest decides" },
  allowSocket: { ...paths, help: "Let the command reach this Unix socket of the host" },
  failOnDeny: { parse: read.boolean, help: "Exit 1 if the command succeeds but something was refused" },
  expectDeny: { value: "RULE", ...many(rules), help: "These refusals do not count for --fail-on-deny" },
  hideEnv: { value: "NAME", ...many(variableNames), help: "Keep this variable from the command; * is a wildcard" },
  summary: { value: "FILE", isFile: true, parse: path, help: "Write the closing table to this file, as JSON" },
};

export const EXPLAIN_FLAGS = { as: { value: "USER", parse: read.text, help: "Judge for this user" } };

export const CONNECT_FLAGS = {
  proxy: { value: "URL", parse: read.text, help: "An http, https or socks proxy (default: HTTPS_PROXY)" },
  pac: { value: "URL|FILE", parse: read.text, help: "Let this PAC script choose the proxy" },
  allowPrivate: { value: "CIDR", ...many(read.text), help: "With --pac, reach this private range" },
  upstreamAuth: SETTINGS.upstreamAuth,
  upstreamUser: { ...SETTINGS.upstreamUser, parse: read.text },
  upstreamSpn: SETTINGS.upstreamSpn,
  upstreamCa: { value: "FILE", parse: read.text, help: "Verify an https proxy with this CA" },
  connectTimeout: { ...SETTINGS.connectTimeout, default: "30s", help: "To get the proxy's answer" },
  idleTimeout: { ...SETTINGS.idleTimeout, default: "0" },
  halfCloseTimeout: SETTINGS.halfCloseTimeout,
};

export const FORWARD_FLAGS = {
  ...CONNECT_FLAGS,
  allowClient: SETTINGS.allowClient,
  maxConnections: SETTINGS.maxConnections,
};

/** A config file has no shell to expand `~`, and a path that is hidden need not exist: the slip would go unnoticed. */
function path(value: unknown): string {
  const text = read.text(value);
  if (text === "" || /^~[^/]|^\$/.test(text)) {
    throw read.isNot(value, "a path; of a shell's words, only ~/ is known here");
  }
  return text.replace(/^~/, () => homedir());
}

function rules(value: unknown): string[] {
  return parseRules(read.text(value)).map(({ text }) => text);
}

/** A name that no variable has would hide nothing, in silence. The error repeats nothing, as that may be a secret. */
function variableNames(value: unknown): string[] {
  const names = read.text(value).split(",").map((name) => name.trim());
  if (names.every((name) => /^[^\s=$?[\]{}]+$/.test(name))) return names;
  throw usageError("give a variable's name, like GITHUB_TOKEN or AWS_*; the only wildcard is *");
}

function port(value: unknown): number {
  const parsed = parsePort(read.text(value));
  if (!parsed) throw read.isNot(value, "a port from 1 to 65535");
  return parsed;
}

function logFormat(value: unknown): LogFormat {
  const format = LOG_FORMATS.find((candidate) => candidate === value);
  if (!format) throw read.isNot(value, "pretty, json or none");
  return format;
}
