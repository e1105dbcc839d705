import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { messageOf, ProxyError, usageError } from "../core/errors.ts";
import { decodeFile } from "../core/options/decode.ts";
import { SETTINGS } from "../core/options/settings.ts";
import { entriesOf, naming, type Setting, type Table } from "../core/options/table.ts";
import type { TextFile } from "../core/options/types.ts";
import { ListReader, toEnd } from "../core/policy/lists/reader.ts";
import type { RuleList } from "../core/policy/rule_list.ts";
import { concat, decodeAnyText, encodingOf, quote } from "../core/text.ts";
import { codeOf } from "./errors.ts";

const MAX_FILE_BYTES = 128 * 2 ** 20;
/** A block of a list takes a few milliseconds to read. */
const BLOCK_BYTES = 2 ** 15;
const WORK_BETWEEN_RESTS_MS = 8;

export const RULE_FILES = ["allowFile", "denyFile"] as const;

/** A pipe can be read only once. Reading it again at a reload would give an empty list, or a config with no login. */
const fromPipes = { texts: new Map<string, TextFile>(), lists: new Map<string, RuleList>() };

export function fileError(action: "read" | "write", path: string, cause: unknown): ProxyError {
  const failures: Record<string, string | undefined> = {
    ENOENT: action === "read" ? "no such file" : "no such folder",
    EISDIR: "it is a folder",
    EACCES: "permission denied",
    NotCapable: `Deno needs --allow-${action} for it`,
  };
  return usageError(`cannot ${action} ${quote(path)}: ${failures[codeOf(cause)] ?? messageOf(cause)}`, cause);
}

/** Gives each block to `onBlock`, which must not keep it, and at the end whether the file could be read again. */
function* readBlocks(path: string, onBlock: (block: Uint8Array) => void): Generator<void, boolean> {
  const buffer = new Uint8Array(BLOCK_BYTES);
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, "r");
    const stats = fstatSync(descriptor);
    for (let total = 0, length = BLOCK_BYTES; length === BLOCK_BYTES; yield) {
      length = 0;
      for (let more = 1; more > 0 && length < BLOCK_BYTES; length += more) {
        more = readSync(descriptor, buffer, length, BLOCK_BYTES - length, null);
      }
      if (Math.max(total += length, stats.size) > MAX_FILE_BYTES) throw new Error("it is larger than 128 MiB");
      onBlock(buffer.subarray(0, length));
    }
    return stats.isFile();
  } catch (cause) {
    throw cause instanceof ProxyError ? cause : fileError("read", path, cause);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

export function readTextFile(path: string, decode = decodeFile): TextFile {
  if (fromPipes.texts.has(path)) return fromPipes.texts.get(path)!;
  const blocks: Uint8Array[] = [];
  const isFile = toEnd(readBlocks(path, (block) => blocks.push(block.slice())));
  const file = { name: path, text: decode(path, concat(blocks.splice(0))) };
  if (!isFile) fromPipes.texts.set(path, file);
  return file;
}

/** A list is never held whole as text. */
function* readRuleFile(path: string): Generator<void, RuleList> {
  if (fromPipes.lists.has(path)) return fromPipes.lists.get(path)!;
  const reader = new ListReader(path);
  let decoder: TextDecoder | undefined;
  const isFile = yield* readBlocks(path, (block) => {
    decoder ??= new TextDecoder(encodingOf(block));
    reader.push(decoder.decode(block, { stream: block.length === BLOCK_BYTES }));
  });
  const list = yield* reader.finish();
  if (!isFile) fromPipes.lists.set(path, list);
  return list;
}

/** Rests so that tunnels can move. `setImmediate` would not do: Deno runs some 60 of them before it looks at a socket. */
export async function loadRuleFile(path: string): Promise<RuleList> {
  for (const steps = readRuleFile(path);; await sleep(1)) {
    const restAt = performance.now() + WORK_BETWEEN_RESTS_MS;
    do {
      const step = steps.next();
      if (step.done) return step.value;
    } while (performance.now() < restAt);
  }
}

export function isPath(value: unknown): value is string {
  return typeof value === "string" && !value.includes("-----BEGIN ");
}

/** Whether this value of a setting is a file's path. */
export function isPathFor({ isFile, mayBeUrl }: Setting, value: unknown): value is string {
  return isFile === true && isPath(value) && !(mayBeUrl && /^[a-z]{2,}:\/\//i.test(value));
}

export function readIfPath(value: unknown, read: (path: string) => unknown = readTextFile): unknown {
  return Array.isArray(value) ? value.map((item) => readIfPath(item, read)) : isPath(value) ? read(value) : value;
}

/** The same options, with the content of each file in place of its path. */
export function withFilesRead<Result>(options: object): Result {
  const load = (name: string, value: unknown): unknown =>
    readIfPath(value, RULE_FILES.some((kind) => kind === name) ? (path) => toEnd(readRuleFile(path)) : readTextFile);
  const entries = entriesOf(options).map(([name, value]) => {
    if (name === "users" && value !== undefined) return [name, naming(name, () => eachWithFilesRead(value))];
    if (name === "pac") return [name, naming(name, () => readIfPacFile(value))];
    return [name, (SETTINGS as Table)[name]?.isFile ? naming(name, () => load(name, value)) : value];
  });
  return Object.fromEntries(entries) as Result;
}

/** Systems often name a local PAC script by a file: URL. */
function readIfPacFile(given: unknown): unknown {
  const value = withoutFileUrl(given);
  return isPathFor(SETTINGS.pac, value) ? readTextFile(value, (_, bytes) => decodeAnyText(bytes)) : value;
}

export function withoutFileUrl(value: unknown): unknown {
  return (typeof value === "string" || value instanceof URL) && /^file:/i.test(String(value))
    ? fileURLToPath(String(value))
    : value;
}

function eachWithFilesRead(users: unknown): object {
  return Object.fromEntries(
    entriesOf(users).map(([name, user]) => [name, naming(name, () => withFilesRead(user as object))]),
  );
}
