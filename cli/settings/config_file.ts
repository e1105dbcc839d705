import { homedir } from "node:os";
import { dirname, isAbsolute, join, resolve } from "node:path";
import process from "node:process";
import { parse, TomlError } from "smol-toml";
import { isPathFor, readTextFile } from "../../adapters/files.ts";
import { usageError } from "../../core/errors.ts";
import { USER_SETTINGS, WrittenRules } from "../../core/options/settings.ts";
import type { Setting, Table } from "../../core/options/table.ts";
import * as read from "../../core/options/values.ts";
import { kebab } from "../../core/phrase.ts";
import { count, nearest, quote } from "../../core/text.ts";
import { RUN_FLAGS, SERVE_FLAGS, type Source } from "./flags.ts";

const EXTENDS: Setting = { isFile: true, many: true, parse: read.text };
const { config: _config, check: _check, ...FILE_SETTINGS } = {
  ...SERVE_FLAGS,
  ...RUN_FLAGS,
  extends: EXTENDS,
} as Table;
/** Those whose relative paths people expect to start at the working directory. */
const SANDBOX_PATHS = ["hide", "readable", "writable", "allowSocket"];
const MAX_PARTS = 4_000_000;
const MAX_LINES_BETWEEN_RULES = 50;

/** One file's own settings. Its `extends` is among them. */
export function configSource(path: string): Source {
  const { text } = readTextFile(path);
  // The parser makes an object of every value, and would run out of memory.
  if (count(text, /[,\n.[{]/g) > MAX_PARTS) {
    throw usageError(`${path}:1: this is too large for a config; put long lists in rule files`);
  }
  const lines = text.split("\n");
  const labels = new Map<string, string>();
  const runWarnings: string[] = [];

  const at = (line: number): string => line === 0 ? path : `${path}:${line}`;

  /** `user` is set inside a [users.NAME] table. */
  function convert(values: object, table: Table, user?: string): Record<string, unknown> {
    const names = new Map(Object.keys(table).map((name) => [kebab(name), name]));
    return Object.fromEntries(
      Object.entries(values).map(([key, value]) => {
        const line = lineOf(lines, { key, user });
        const where = at(line);
        const name = names.get(key);
        if (!name) throw usageError(`${where}: unknown key ${quote(key)}${advice(key, [...names.keys()], user)}`);
        labels.set(user === undefined ? name : `users.${user}.${name}`, `${where}: ${key}`);
        if (name === "users") return [name, convertUsers(value, where)];
        if (name === "allow" || name === "deny") return [name, withPlaces(value, { file: path, lines, line })];
        if (SANDBOX_PATHS.includes(name)) {
          runWarnings.push(...doubtfulPaths(value, path).map((doubt) => `${where}: ${key}: ${doubt}`));
        }
        return [name, asFlagValue(value, table[name], dirname(path))];
      }),
    );
  }

  function convertUsers(users: unknown, where: string): Record<string, unknown> {
    if (!isTable(users) || !Object.values(users).every(isTable)) {
      throw usageError(`${where}: write each user as a table: [users.NAME], then password = "..."`);
    }
    return Object.fromEntries(
      Object.entries(users).map(([user, values]) => {
        labels.set(`users.${user}`, `${at(lineOf(lines, { user }))}: users.${user}`);
        return [user, convert(values, USER_SETTINGS, user)];
      }),
    );
  }

  return { values: convert(parseToml(path, text), FILE_SETTINGS), labels, runWarnings };
}

function parseToml(path: string, text: string): object {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // The rest of the message quotes the file, passwords and all.
    const problem = error.message.split("\n")[0].replace("Invalid TOML document: ", "");
    const hasOddSpace = /[^\S \t]/.test(text.split("\n")[error.line - 1] ?? "");
    const fix = hasOddSpace
      ? "the line has a no-break space; type it again"
      : /escape/.test(problem)
      ? "text with a backslash needs 'single quotes'"
      : 'text needs "quotes", and lists [brackets]';
    throw usageError(`${path}:${error.line}: not valid TOML: ${problem}; ${fix}`);
  }
}

/** Numbers become text, so that a duration needs its unit here as it does in a flag. Paths start at the file. */
function asFlagValue(value: unknown, setting: Setting, folder: string): unknown {
  if (Array.isArray(value)) return value.map((item) => asFlagValue(item, setting, folder));
  if (typeof value === "number" && setting !== USER_SETTINGS.password) return String(value);
  if (!isPathFor(setting, value) || isAbsolute(value)) return value;
  if (setting === EXTENDS && value.startsWith("~/")) return join(homedir(), value.slice(2));
  return Object.values<Setting>(RUN_FLAGS).includes(setting) && /^[~$]|^$/.test(value) ? value : join(folder, value);
}

function withPlaces(value: unknown, { file, lines, line }: { file: string; lines: string[]; line: number }): unknown[] {
  let [last, column] = [Math.max(0, line - 1), 0];
  return read.listOf(value).map((item) => {
    if (typeof item !== "string") return typeof item === "number" ? String(item) : item;
    // A rule that is written with escapes is not found, and gets the line of the one before.
    for (let index = last; index < Math.min(lines.length, last + MAX_LINES_BETWEEN_RULES); index++) {
      const found = lines[index].indexOf(item, index === last ? column : 0);
      if (found < 0 || lines[index].trimStart().startsWith("#")) continue;
      [last, column] = [index, found + item.length];
      break;
    }
    return new WrittenRules(item, { file, line: last + 1 });
  });
}

/** Whoever begins a path with ".." knows where it starts. */
function doubtfulPaths(value: unknown, file: string): string[] {
  if (resolve(dirname(file)) === process.cwd()) return [];
  return read.listOf(value).filter((path) => typeof path === "string" && !/^(?:[/~$]|\.\.|$)/.test(path)).map((path) =>
    `${quote(String(path))} means ${quote(resolve(dirname(file), String(path)))}, as it starts at this file; ` +
    "give a path of the working directory as a flag"
  );
}

function advice(key: string, known: string[], user: string | undefined): string {
  if (user !== undefined && Object.keys(FILE_SETTINGS).some((name) => kebab(name) === key)) {
    return " for a user; if it is for everyone, move it above the first [users.NAME]";
  }
  const meant = nearest(key, known);
  return meant ? `; did you mean "${meant}"?` : "";
}

/** The parser keeps no positions, so the line is found by its text. Failing that, it is the table's, or 0. */
function lineOf(lines: string[], { key, user }: { key?: string; user?: string }): number {
  const bare = lines.map((line) => line.split(/[=\]]/, 1)[0].replace(/["'\s]/g, ""));
  const table = user === undefined ? -1 : bare.indexOf(`[users.${user.replace(/\s/g, "")}`);
  const found = bare.findIndex((line, index) => index > table && line.replace(/^\[+/, "").split(".")[0] === key);
  return 1 + (found < 0 ? table : found);
}

function isTable(value: unknown): value is object {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}
