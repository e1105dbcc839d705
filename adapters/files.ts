import { readFileSync, statSync } from "node:fs";
import { messageOf, type ProxyError, usageError } from "../core/errors.ts";
import { decodeFile } from "../core/options/decode.ts";
import { SETTINGS } from "../core/options/settings.ts";
import { entriesOf, naming, type Table } from "../core/options/table.ts";
import type { TextFile } from "../core/options/types.ts";
import { quote } from "../core/text.ts";
import { codeOf } from "./errors.ts";

const MAX_FILE_BYTES = 128 * 2 ** 20;

export function fileError(action: "read" | "write", path: string, cause: unknown): ProxyError {
  const failures: Record<string, string | undefined> = {
    ENOENT: action === "read" ? "no such file" : "no such folder",
    EISDIR: "it is a folder",
    EACCES: "permission denied",
    NotCapable: `Deno needs --allow-${action} for it`,
  };
  return usageError(`cannot ${action} ${quote(path)}: ${failures[codeOf(cause)] ?? messageOf(cause)}`, cause);
}

/** A pipe can be read only once. Reading it again at a reload would give an empty list, or a config with no login. */
const readFromPipes = new Map<string, Uint8Array>();

export function readTextFile(path: string): TextFile {
  let bytes = readFromPipes.get(path);
  try {
    const stats = bytes ? undefined : statSync(path);
    if (stats && stats.size > MAX_FILE_BYTES) throw new Error("it is larger than 128 MiB");
    bytes ??= readFileSync(path);
    if (stats && !stats.isFile()) readFromPipes.set(path, bytes);
  } catch (cause) {
    throw fileError("read", path, cause);
  }
  return { name: path, text: decodeFile(path, bytes) };
}

export function isPath(value: unknown): value is string {
  return typeof value === "string" && !value.includes("-----BEGIN ");
}

export function readIfPath(value: unknown): unknown {
  return Array.isArray(value) ? value.map(readIfPath) : isPath(value) ? readTextFile(value) : value;
}

/** The same options, with the content of each file in place of its path. */
export function withFilesRead<Result>(options: object): Result {
  return Object.fromEntries(
    entriesOf(options).map((
      [name, value],
    ) => [name, (SETTINGS as Table)[name]?.isFile ? naming(name, () => readIfPath(value)) : value]),
  ) as Result;
}
